"""Files of named and typed variables: Parquet, Stata, R and MATLAB. Each table in one counts as a sheet."""

import functools
import io
import pickle
import re
import subprocess
import sys
import warnings
from collections.abc import Callable, Iterator, Mapping
from typing import TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import ArrayLike

from termjax.data.readers import numbers
from termjax.data.readers.grid import LIMITS, Grid, check_limit, chosen_sheet, trimmed
from termjax.errors import InputError

Values: TypeAlias = np.ndarray | pd.Series | pd.Index | pa.ChunkedArray
#: Each column's headers, from the top, and its values.
Columns = list[tuple[list[str], Values]]

_DATES = re.compile(r"(?i)date|^(t|time|days?|period|yyyymm(dd)?)$")
_TENORS = re.compile(r"(?i)mat|tenor|tau|ttm|term|month|year|horizon|name|label|header")
# SciPy's reader is compiled, and some damaged files crash it, so it runs in a process of its own.
_LOAD_MATLAB = """
import io, math, pickle, sys, scipy.io
file = io.BytesIO(sys.stdin.buffer.read())
cells = sum(math.prod(shape) for _, shape, _ in scipy.io.whosmat(file))
pickle.dump((cells, cells <= int(sys.argv[1]) and scipy.io.loadmat(file, simplify_cells=True)), sys.stdout.buffer)
"""


def read(name: str, content: bytes, sheet: str | int | None) -> dict[str, Grid] | None:
    """None if the file is of no such format."""
    for signature, (what, load) in _FORMATS.items():
        if re.match(signature, content, re.S):
            try:
                with warnings.catch_warnings(action="ignore"):
                    tables = load(name, content)
                    titles = [chosen_sheet(list(tables), sheet)] if sheet and len(tables) > 1 else list(tables)
                    where = {title: f"{name}, {title!r}" if len(tables) > 1 else name for title in titles}
                    return {title: _grid(where[title], tables[title]) for title in titles}
            except InputError:
                raise
            except Exception as error:  # these libraries have no class of their own for a damaged file
                remedy = "It may be cut short: save it again, or as CSV."
                raise InputError(f"Cannot open {name} as {what} ({str(error)[:200]}). {remedy}") from None
    return None


def _grid(where: str, columns: Columns) -> Grid:
    check_limit("columns", len(columns), where)
    check_limit("cells", sum(len(values) for _, values in columns), where)
    texts = [trimmed(pa.concat_arrays([pa.array(head, pa.string()), _text(values)])) for head, values in columns]
    return Grid(where, texts, np.full(len(texts[0]) if texts else 0, len(texts)))


def _text(values: Values) -> pa.Array:
    if isinstance(values, pa.ChunkedArray):
        cells = values.combine_chunks()
    elif (series := pd.Series(values)).dtype == object:
        cells = pa.array(series.map(lambda cell: str(cell) if np.size(cell) else "", na_action="ignore"), pa.string())
    else:
        cells = pa.chunked_array(pa.array(series)).combine_chunks()
    if pa.types.is_nested(cells.type):
        return pa.repeat("a nested value", len(cells))
    texts = cells.cast(pa.string()).fill_null("")
    is_fraction = pa.types.is_floating(cells.type) or pa.types.is_decimal(cells.type)
    return pc.replace_substring_regex(texts, numbers.TWO_WAYS, r"\00") if is_fraction else texts


def _header(name: object) -> str:
    return f"{name:.10g}" if isinstance(name, float) else str(name)


def _parquet(name: str, content: bytes) -> dict[str, Columns]:
    import pyarrow.parquet as pq  # these libraries are slow to import, and few files need them

    file = pq.ParquetFile(pa.BufferReader(content))
    about = file.metadata
    check_limit("columns", about.num_columns, name)
    check_limit("cells", about.num_rows * about.num_columns, name)
    unpacked = sum(about.row_group(group).total_byte_size for group in range(about.num_row_groups))
    check_limit("bytes", unpacked, f"{name}, unpacked,")
    table = file.read()
    # pandas stores an index that has no name under a name of its own.
    headers = [["" if header.startswith("__index_level_") else header] for header in table.column_names]
    return {"": list(zip(headers, table.columns, strict=True))}


def _stata(_name: str, content: bytes) -> dict[str, Columns]:
    with pd.read_stata(io.BytesIO(content), iterator=True) as reader:
        frame, descriptions = reader.read(), reader.variable_labels()
    counts = pd.read_stata(io.BytesIO(content), convert_dates=False, convert_categoricals=False)
    for name in frame.select_dtypes("datetime"):
        days = frame[name].dt
        months = 12 * (days.year - 1960) + days.month - 1
        # pandas dates %tm and %tq at the period's start, where a month alone is dated at its end.
        for period, count in (("M", months), ("Q", months / 3)):
            if (count == counts[name])[count.notna()].all() and count.any():
                frame[name] = days.to_period(period).dt.end_time.dt.normalize()
    return {"": [([descriptions.get(name, ""), name], values) for name, values in frame.items()]}


def _r_times(values: ArrayLike, attributes: Mapping[str, np.ndarray]) -> pd.DatetimeIndex:
    seconds = pd.to_datetime(np.ma.filled(np.ma.asarray(values, float), np.nan), unit="s", utc=True)
    return seconds.tz_convert(str(attributes.get("tzone", [""])[0]) or "UTC").tz_localize(None)


def _r_series(values: ArrayLike, attributes: Mapping[str, np.ndarray]) -> pd.DataFrame:
    """The index of a zoo has a class of its own. That of an xts is in seconds, and a ts has a start and a frequency."""
    frame, index = _r_matrix(values), attributes.get("index")
    if index is None:
        start, _, frequency = attributes["tsp"]
        if frequency not in (4, 12):
            raise ValueError("a ts must be monthly or quarterly")
        return frame.set_axis(_r_months(start + (np.arange(len(frame)) + 1) / frequency - 1 / 12))
    if "xts" in attributes["class"]:
        if np.any(index % 86400):  # rdata drops the time zone, without which the day is open
            raise ValueError("an xts must be indexed by Date")
        index = _r_times(index, {})
    return frame.set_axis(index)


def _r_months(years: np.ndarray, _attributes: object = None) -> list[str]:
    return [f"{month // 12}-{month % 12 + 1:02}" for month in np.rint(12 * years).astype(int)]


def _r_matrix(values: object) -> pd.DataFrame:
    frame = pd.DataFrame(values.to_pandas() if hasattr(values, "to_pandas") else values)
    return frame.rename(columns=lambda name: name if isinstance(name, str) else "")


def _r(name: str, content: bytes) -> dict[str, Columns]:
    import rdata

    def within_limit(expand: Callable, state: "rdata.parser.RObject") -> "tuple[rdata.parser.RObjectInfo, object]":
        check_limit("cells", int(state.value[0]), name)
        return expand(state)

    stored = rdata.parser.DEFAULT_ALTREP_MAP
    limited = {key: functools.partial(within_limit, expand) for key, expand in stored.items() if b"seq" in key}
    classes: dict[str | bytes, Callable] = {
        "Date": lambda days, _: _r_times(86400.0 * days, {}),
        "POSIXct": _r_times,
        "yearmon": _r_months,
        "zoo": _r_series,
        "ts": _r_series,
    }
    extension = ".rda" if content.startswith(b"RD") else ".rds"
    parsed = rdata.parser.parse_data(content, altrep_constructor_dict={**stored, **limited}, extension=extension)
    variables = rdata.conversion.convert(parsed, {**rdata.conversion.DEFAULT_CLASS_MAP, **classes})
    return _tables(name, dict(_flattened(variables, "")))


def _matlab(name: str, content: bytes) -> dict[str, Columns]:
    if content.startswith(b"MATLAB 7.3"):
        raise InputError(f"{name} is in MATLAB's format 7.3, which termjax does not read. Use save(..., '-v7').")
    command = [sys.executable, "-P", "-c", _LOAD_MATLAB, str(LIMITS["cells"])]
    run = subprocess.run(command, input=content, capture_output=True, check=False)
    if run.returncode:
        raise ValueError(run.stderr.decode(errors="replace").strip().rpartition("\n")[2] or "the reader crashed")
    cells, found = pickle.loads(run.stdout)
    check_limit("cells", cells, name)
    if b"MCOS" in run.stdout:
        raise InputError(
            f"{name} holds a table, a datetime or another object that only MATLAB can open. Save plain arrays, with "
            "datenum for the dates, or use writetable."
        )
    return _tables(name, dict(_flattened(found, "")))


def _flattened(value: object, name: str) -> Iterator[tuple[str, Values | pd.DataFrame]]:
    """The members of lists and structures, each under its own name and those of its parents."""
    if isinstance(value, Mapping):
        for key, member in value.items():
            yield from () if str(key).startswith("__") else _flattened(member, f"{name}.{key}".lstrip("."))
    elif isinstance(value, pd.DataFrame):
        yield name, value
    elif hasattr(value, "to_pandas") and getattr(value, "ndim", None) == 2:
        yield name, _r_matrix(value)
    elif isinstance(value, np.ndarray | pd.Index) and value.ndim in (1, 2) and value.dtype.names is None:
        yield name, value
    elif isinstance(value, list) and all(isinstance(item, str) for item in value):
        yield name, np.array(value)


def _tables(file: str, found: dict[str, Values | pd.DataFrame]) -> dict[str, Columns]:
    """A frame is a table. So is each matrix, beside the dates, and so are all the other vectors of their length."""
    own = {name: name.rpartition(".")[2] for name in found}
    vectors = {name: value for name, value in found.items() if value.ndim == 1}
    dated = next((name for name in vectors if _DATES.search(own[name])), None)
    dates: Columns = [(["date"], vectors.pop(dated))] if dated else []
    tables: dict[str, Columns] = {}
    for name in [name for name, value in found.items() if isinstance(value, pd.DataFrame)]:
        frame: pd.DataFrame = found.pop(name)
        is_numbered = np.array_equal(frame.index.astype(str), np.arange(1, len(frame) + 1).astype(str))
        index: Columns = [([""], frame.index)]
        if is_numbered or isinstance(frame.index, pd.RangeIndex):
            is_dated = any(_DATES.search(str(header)) for header in frame)
            index = [own for own in dates if len(own[1]) == len(frame) and not is_dated]
        tables[name] = index + [([_header(header)], values) for header, values in frame.items()]
    length = len(dates[0][1]) if dates else max(map(len, found.values()), default=0)
    for name, matrix in found.items():
        if matrix.ndim == 2 and length in matrix.shape:
            tables[name] = _beside(dates, matrix if len(matrix) == length else matrix.T, own[name], vectors)
    loose = [name for name, values in vectors.items() if len(values) == length]
    if loose and not (tables and all(_TENORS.match(own[name]) for name in loose)):
        parents = {name.rpartition(".")[0] for name in loose}
        tables["vectors"] = dates + [([name if len(parents) > 1 else own[name]], vectors[name]) for name in loose]
    if not tables:
        raise InputError(f"{file} has no data frame, and no vector or matrix with a value for each date.")
    return tables


def _beside(dates: Columns, matrix: np.ndarray, name: str, vectors: dict[str, Values]) -> Columns:
    """The matrix's columns, under the one vector that can be their tenors. That one's name may give their unit."""
    if matrix.dtype == object and not dates:  # a cell array, which has its own header
        return [([], column) for column in matrix.T]
    if not dates:
        dates, matrix = [(["date"], matrix[:, 0])], matrix[:, 1:]
    fitting = [key for key, values in vectors.items() if len(values) == matrix.shape[1]]
    fitting = [key for key in fitting if _TENORS.search(key.rpartition(".")[2])]
    corner, headers = "date", [f"{name}(:,{place + 1})" for place in range(matrix.shape[1])]
    if len(fitting) == 1:
        unit = re.search(r"(?i)year|month|yr", fitting[0].rpartition(".")[2])
        corner, headers = f"date / {unit[0]}s" if unit else corner, list(map(_header, vectors[fitting[0]].tolist()))
    return [([corner], dates[0][1]), *(([header], column) for header, column in zip(headers, matrix.T, strict=True))]


_FORMATS = {
    rb"PAR1": ("Parquet", _parquet),
    rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01": ("Stata data", _stata),
    rb"RD[XAB][23]\r?\n|[XB]\n[\0\2\3]|A\r?\n[23]\r?\n": ("R data", _r),
    rb"MATLAB \d\.\d MAT-file": ("a MATLAB file", _matlab),
}
