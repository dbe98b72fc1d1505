"""Opening a file. Its format is told from its content, since downloads are often misnamed."""

import bz2
import dataclasses
import gzip
import io
import lzma
import os
import re
import zlib
from pathlib import Path

from termjax.data.readers import delimited, variables, workbooks
from termjax.data.readers.grid import LIMITS, Grid, check_limit
from termjax.data.readers.options import Options
from termjax.errors import InputError

_PACKED = {rb"\x1f\x8b": gzip, rb"BZh\d1AY": bz2, rb"\xfd7zXZ": lzma}
_WORKBOOK_SIGNATURES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


def grids(path: str | os.PathLike, options: Options) -> dict[str, Grid]:
    """The cells of the file, by sheet."""
    name = os.fspath(path)
    content = _content(name)
    if not content.strip():
        raise InputError(f"{name} is empty.")
    if content.startswith(_WORKBOOK_SIGNATURES):
        found = workbooks.read(name, content, options.sheet)
    elif (typed := variables.read(name, content, options.sheet)) is not None:
        found = typed
    else:
        found = {"": delimited.read(name, content, options.encoding)}
    stem = re.sub(r"(\.[a-zA-Z]\w{0,6})+$", "", Path(name).name)
    return {sheet: dataclasses.replace(grid, sheet=sheet, file=stem) for sheet, grid in found.items()}


def _content(name: str) -> bytes:
    path = Path(name).expanduser()
    # A pipe or a packed file shows its size only as it is read.
    enough = LIMITS["bytes"] + 1
    try:
        check_limit("bytes", path.stat().st_size, name)
        with path.open("rb") as file:
            content = file.read(enough)
        for signature, compression in _PACKED.items():
            if re.match(signature, content):
                content = compression.open(io.BytesIO(content)).read(enough)
    except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
        raise InputError(f"Cannot read {name}: {getattr(error, 'strerror', None) or error}.") from None
    check_limit("bytes", len(content), name)
    return content
