"""Fonts for the characters that matplotlib's own lack, such as those of Chinese and Japanese names."""

import contextlib
import functools

import matplotlib
from matplotlib import font_manager
from matplotlib.ft2font import FT2Font

from termjax.errors import warn

_PLACEHOLDERS = "last resort", "lastresort"  # these have a box for every character


@functools.cache
def _fonts() -> list[tuple[str, str]]:
    """Each family and its file, plain sans faces first. matplotlib's list is as old as its first import here."""
    manager = font_manager.fontManager
    for path in set(font_manager.findSystemFonts()) - {one.fname for one in manager.ttflist}:
        with contextlib.suppress(OSError, RuntimeError, ValueError):  # one that FreeType cannot read or scale
            manager.addfont(path)
    faces = [one for one in manager.ttflist if not any(word in one.name.lower() for word in _PLACEHOLDERS)]
    faces.sort(key=lambda one: (one.style != "normal", one.weight != 400, "sans" not in one.name.lower(), one.name))
    return [(one.name, one.fname) for one in faces]


def _has(path: str, char: str) -> bool:
    with contextlib.suppress(OSError, RuntimeError):
        return bool(FT2Font(path).get_char_index(ord(char)))
    return False


@functools.lru_cache(maxsize=4096)
def _family_for(char: str) -> str | None:
    return next((family for family, path in _fonts() if _has(path, char)), None)


def lettered(text: str) -> tuple[str, list[str]]:
    """The text, with its code in place of any character that no font has; and the families to draw it in."""
    families = list(matplotlib.rcParams["font.family"])
    if text.isascii():
        return text, families
    usual = font_manager.findfont(font_manager.FontProperties())
    found = {char: _family_for(char) for char in dict.fromkeys(text) if not _has(usual, char)}
    if lacking := {ord(char): ascii(char)[1:-1] for char, family in found.items() if family is None}:
        warn(
            "No font on this machine has all the characters of a name, so the plot shows their codes. Install one that "
            "has them, such as Noto Sans CJK for Chinese, Japanese and Korean."
        )
    return text.translate(lacking), families + [family for family in dict.fromkeys(found.values()) if family]
