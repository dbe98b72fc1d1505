"""Limits on what is read. They lie well above real use, and turn an exhausted machine into a quick refusal."""

from termjax.errors import InputError

LIMITS = {"bytes": 500_000_000, "cells": 30_000_000, "dates": 250_000, "series": 5_000, "columns": 16_384}


def check(what: str, count: int, where: str) -> None:
    if count > LIMITS[what]:
        raise InputError(
            f"{where} has at least {count:,} {what}, and termjax reads at most {LIMITS[what]:,}. "
            "Save the part that you need as a smaller file."
        )
