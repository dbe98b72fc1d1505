"""Parameters that are made equal. A follower is no estimate of its own, and takes its leader's value."""

from collections.abc import Mapping

from termjax.errors import InputError
from termjax.modelling.entries import paths


def checked_tie(tie: object) -> dict[str, str]:
    tie = {} if tie is None else tie
    if not isinstance(tie, Mapping) or not all(isinstance(path, str) for pair in tie.items() for path in pair):
        raise InputError(f"A tie names two parameters, as in `--tie sigma[1]=sigma[0]`, not {tie!r}.")
    return dict(tie)


def leaders(names: list[str], tie: Mapping[str, str]) -> dict[str, str]:
    """Each follower's leader, at the head of any chain. An array follows one entry, or another array of its size."""
    direct: dict[str, str] = {}
    for path, other in tie.items():
        own, theirs = paths(names, path), paths(names, other)
        if len(theirs) not in (1, len(own)) or own == theirs:
            why = "itself" if own == theirs else f"{other}, which has {len(theirs)} entries to its {len(own)}"
            raise InputError(f"{path} cannot be tied to {why}. Name one other entry, or an array of the same size.")
        direct |= {a: b for a, b in zip(own, theirs * len(own), strict=False) if a != b}

    def head(name: str) -> str:
        for _ in range(len(direct) + 1):
            if name not in direct:
                return name
            name = direct[name]
        raise InputError(f"The ties go round in a circle, through {name}. Leave one of them out.")

    return {name: head(name) for name in direct}
