"""Opening a file. Its format is told from its content, since downloads are often misnamed."""

import gzip
import io
import os
import zlib
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from termjax.data.readers import delimited, numbers, workbooks
from termjax.data.readers.grid import LIMITS, Grid, check_limit, trimmed
from termjax.data.readers.options import Options
from termjax.errors import InputError

_WORKBOOK_SIGNATURES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


def grids(path: str | os.PathLike, options: Options) -> dict[str, Grid]:
    """The cells of the file, by sheet."""
    name = os.fspath(path)
    content = _content(name)
    if not content.strip():
        raise InputError(f"{name} is empty.")
    if content.startswith(_WORKBOOK_SIGNATURES):
        return workbooks.read(name, content, options.sheet)
    if content.startswith(b"PAR1"):
        return {"": _parquet(name, content)}
    return {"": delimited.read(name, content, options.encoding)}


def _content(name: str) -> bytes:
    path = Path(name).expanduser()
    # A pipe or a packed file shows its size only as it is read.
    enough = LIMITS["bytes"] + 1
    try:
        check_limit("bytes", path.stat().st_size, name)
        with path.open("rb") as file:
            content = file.read(enough)
        if content.startswith(b"\x1f\x8b"):
            content = gzip.GzipFile(fileobj=io.BytesIO(content)).read(enough)
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"Cannot read {name}: {getattr(error, 'strerror', None) or error}.") from None
    check_limit("bytes", len(content), name)
    return content


def _parquet(name: str, content: bytes) -> Grid:
    import pyarrow.parquet as pq  # slow to import, and few files need it

    try:
        file = pq.ParquetFile(pa.BufferReader(content))
        about = file.metadata
        check_limit("columns", about.num_columns, name)
        check_limit("cells", about.num_rows * about.num_columns, name)
        unpacked = sum(about.row_group(group).total_byte_size for group in range(about.num_row_groups))
        check_limit("bytes", unpacked, f"{name}, unpacked,")
        table = file.read()
        columns = [_text(header, cells) for header, cells in zip(table.column_names, table.columns, strict=True)]
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"Cannot open {name} as Parquet ({error}). It may be cut short: save it again.") from None
    return Grid(name, columns, np.full(len(table) + 1, len(columns)))


def _text(header: str, cells: pa.ChunkedArray) -> pa.Array:
    # pandas stores an index that has no name under a name of its own.
    header = "" if header.startswith("__index_level_") else header
    if pa.types.is_nested(cells.type):
        return pa.array([header] + ["a nested value"] * len(cells))
    texts = cells.cast(pa.string()).fill_null("")
    if pa.types.is_floating(cells.type) or pa.types.is_decimal(cells.type):
        texts = pc.replace_substring_regex(texts, numbers.TWO_WAYS, r"\00")
    return trimmed(pa.concat_arrays([pa.array([header]), *texts.chunks]))
