"""Tables with one row a bond or an issuer: terms, and sectors."""

import os
import re
from collections.abc import Mapping
from typing import TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa

from termjax.data.readers import dates, files, numbers
from termjax.data.readers.dates import spelling_of
from termjax.data.readers.grid import UnreadableCell, quoted
from termjax.data.readers.labels import spaced
from termjax.data.readers.options import Options
from termjax.data.readers.table import words
from termjax.errors import InputError, listing, refused_if_malformed, warn
from termjax.instruments import Bond
from termjax.instruments.bonds import FREQUENCIES

Source: TypeAlias = str | os.PathLike | pd.DataFrame

BOND_HEADER = r"bond( id)?|id|isin|cusip|security( id)?|identifier"
_HEADERS = {
    "bond": BOND_HEADER,
    "issuer": r"issuer( name)?|ticker|firm|company|obligor|entity",
    "coupon": r"(coupon|cpn)( rate)?( percent| pct)?",
    "maturity": r"maturity( date)?",
    "frequency": r"((coupon|cpn) )?freq(uency)?",
    "day_count": r"day ?(count|cnt)( convention| basis| des)?|dcc",
    "settlement_days": r"settle(ment)? (days|lag)|days (to )?settle",
    "issued": r"issued|issue date|dated date",
    "first_coupon": r"first coupon( date)?",
    "ex_dividend_days": r"ex ?(div(idend)?|coupon|interest) (calendar )?(days|period( days)?)",
    "ex_dividend_weekdays": r"ex ?(div(idend)?|coupon|interest) (weekdays|(business|working) days)",
    "schedule": "schedule",
    "amount": r"(amount|amt)( issued| outstanding)?|issue size",
    "sector": r"sector|industry",
}
_DATES = ("maturity", "issued", "first_coupon")
_EX_DIVIDEND = ("ex_dividend_days", "ex_dividend_weekdays")
_NUMBERS = ("coupon", "frequency", "settlement_days", "amount", *_EX_DIVIDEND)
_PAYMENTS = ("bond", "date", "coupon", "principal")
_OF_PAYMENTS = {
    "coupon": r"interest|coupon (amount|payment)",
    "date": r"(pay(ment)?|cash ?flow|coupon) date",
    "principal": r"amorti[sz]ation|redemption|repayment",
}
_OF_A_BOND = (
    "issuer",
    "frequency",
    "day_count",
    "settlement_days",
    "issued",
    "first_coupon",
    "recovery",
    *_EX_DIVIDEND,
)
_FREQUENCIES = {
    **dict.fromkeys(("a", "annual", "annually"), "1"),
    **dict.fromkeys(("s", "s a", "semi", "semiannual", "semi annual", "semi annually", "semiannually"), "2"),
    **dict.fromkeys(("q", "quarterly"), "4"),
    **dict.fromkeys(("m", "monthly"), "12"),
}
#: What makes a bond other than plain. Terms say so by a flag or a date under such a header, or by words in any column.
_OPTIONS = (
    r"(is_?|has_)?(callable|redeemable|putt?able|convertible|extendible|sinkable|options|call|put)(_flag|_option)?"
    r"|((next|nxt|first)_)?(call|put)_(date|dt)",
    r"\b(callable|putt?able|convertible|extendible|exchangeable|sinkable|make whole)\b"
    r"|^(perp |conv )?(call|put|sink)( (call|put|sink|conv|ext|refund))*$",
)
_OTHER_COUPONS = (
    r"(is_?)?(floater|floating(_rate)?|frn|inflation_linked|index_linked)(_flag|_indicator)?",
    r"\b(float(ing|er)?|flt|frn|margin over|tips|(index|inflation) linked|pay in kind|step ?(up|down|cpn|coupon))\b"
    r"|^(fix(ed)? (to |then )?)?(variable|var|adjustable|pik|step)( (rate|coupon|cpn|note))*$",
)
_NO = re.compile(r"|0|0 0|n|false|none|bullet|at maturity|(.* )?(no|non|not)( .*)?|non\w+")
#: Day counts that differ from one of ours by a day or two of interest, at some month ends or in leap years.
_NEARLY = {
    "ACT/ACT": r"act(ual)? act(ual)? (isda|afb|historical)",
    "30E/360": r"(german 30 360|30e? 360 german|30e 360 isda)",
    "ACT/365": r"nl 365|act(ual)? 365 ?(l|nl|no leap)",
}
_MOST_TITLE_ROWS = 50
_ROUNDED, _ABOVE_PAR = 2e-3, 1.2  # a sum of repayments, as a share of par: its rounding, and its most


def _standard(headers: list[str]) -> list[str]:
    """Each known header under its one name. Of several that fit, an exact one or else the first has it."""
    names = [words(header).replace(" ", "_") for header in headers]
    for name, pattern in _HEADERS.items():
        fitting = [i for i, header in enumerate(headers) if re.fullmatch(pattern, words(header))]
        fitting = fitting or [i for i, header in enumerate(headers) if re.fullmatch(pattern, words(spaced(header)))]
        if fitting and name not in names:
            names[fitting[0]] = name
    return names


def _as_payments(names: list[str]) -> list[str] | None:
    """Standard headers, if they are those of a table with a row for each payment."""
    for name, pattern in _OF_PAYMENTS.items():
        names = [name if name not in names and re.fullmatch(pattern, words(own)) else own for own in names]
    return names if set(_PAYMENTS) <= set(names) else None


def _cells(
    source: Source, needed: tuple[str, ...], options: Options, payments: bool = False
) -> tuple[pd.DataFrame, str]:
    """The table as text, under standard headers and by row number, and its name. It may be one of `payments`."""
    if isinstance(source, pd.DataFrame):
        frame = source.reset_index() if source.index.name else source
        text = frame.astype(object).where(frame.notna(), "").map(lambda cell: str(cell).strip())
        sheets, where = [[list(map(str, frame.columns)), *text.to_numpy().tolist()]], "The DataFrame"
    elif isinstance(source, str | os.PathLike):
        grids, where = files.grids(source, options).values(), os.fspath(source)
        sheets = [[list(row) for row in zip(*(c.to_pylist() for c in grid.columns), strict=True)] for grid in grids]
    else:
        raise InputError(f"Expected the path of a file or a DataFrame, not {type(source).__name__}.")
    for rows in sheets:
        for number, row in enumerate(rows[:_MOST_TITLE_ROWS], 1):
            if set(needed) <= set(headers := _standard(row)) or (payments and (headers := _as_payments(headers) or [])):
                table = pd.DataFrame(rows[number:], range(number + 1, len(rows) + 1), headers, dtype=object)
                table = table.loc[(table != "").any(axis=1), table.columns != ""]
                if table.columns.has_duplicates:
                    raise InputError(f"{where} has two columns headed {table.columns[table.columns.duplicated()][0]}.")
                return table.map(lambda cell: "" if numbers.is_gap(cell) and not cell.isalpha() else cell), where
    raise InputError(
        f"{where} needs a header that names the columns {listing(needed)}, and a row for each {needed[0]}."
        + f" Or it may have {listing(_PAYMENTS)}, and a row for each payment." * payments
    )


def _dates(texts: list[str], date_format: str | None) -> np.ndarray:
    spellings = [spelling_of(text) for text in texts]
    for position, (text, spelling) in enumerate(zip(texts, spellings, strict=True)):
        # A bond's dates span too many years for a year of two digits to be placed.
        if spelling is None or spelling.form in ("month", "short month", "short"):
            raise UnreadableCell(position, f"cannot read {quoted(text)} as a whole date. Write it as YYYY-MM-DD.")
    return dates.read(texts, [spelling for spelling in spellings if spelling], date_format)


def _typed(cells: pd.Series, where: str, date_format: str | None, header: str | None = None) -> pd.Series:
    filled = cells[cells != ""]
    if cells.name in (*_DATES, *_NUMBERS):
        filled = filled[~filled.map(numbers.is_gap).astype(bool)].map(lambda text: _FREQUENCIES.get(words(text), text))
    try:
        if cells.name in _DATES:
            days = _dates(filled.tolist(), date_format) if len(filled) else np.array([], "M8[D]")
            return pd.Series(pd.DatetimeIndex(days), filled.index).reindex(cells.index)
        if cells.name in _NUMBERS:
            texts = pa.array(filled.tolist(), pa.string())
            mark = numbers.decimal_mark_of([texts], None) if cells.name == "amount" else None
            return pd.Series(numbers.read(texts, bool(mark), mark)[0], filled.index).reindex(cells.index)
    except UnreadableCell as fault:
        raise InputError(
            f"{where}, row {filled.index[fault.position]}, column {header or cells.name}: {fault}"
        ) from None
    as_numbers = pd.to_numeric(filled, errors="coerce")
    numeric = cells.name not in (*_HEADERS, "recovery") and as_numbers.notna().all()
    return (as_numbers if numeric else filled).reindex(cells.index)


def _by_bond(cells: pd.DataFrame, where: str, date_format: str | None) -> pd.DataFrame:
    """From the cells of a table of payments to those of terms. A `schedule` is text, with amounts per 100 of par."""
    dates = _typed(cells["date"].rename("maturity"), where, date_format, "date")
    amounts = pd.DataFrame({name: _typed(cells[name].rename("coupon"), where, None, name) for name in _PAYMENTS[2:]})
    is_blank, amounts = amounts["coupon"].isna(), amounts.fillna(0.0)
    for faulty, fault in (
        (cells["bond"] == "", "no bond"),
        (dates.isna(), "no date"),
        (is_blank & (amounts["principal"] == 0), "no amount, and only fixed payments are priced"),
        ((amounts < 0).any(axis=1), "a negative amount"),
    ):
        if faulty.any():
            raise InputError(f"{where}, row {faulty.idxmax()} has {fault}. Correct it, or remove the row.")
    rows, doubted = {}, list[str]()
    for bond, own in amounts.assign(date=dates, bond=cells["bond"]).drop_duplicates().groupby("bond", sort=False):
        paid = own.groupby("date")[["coupon", "principal"]].sum()
        paid = paid[paid.any(axis=1)]
        if paid.empty or not paid["principal"].iloc[-1]:
            raise InputError(f"{where}: the last payment of {bond} has no principal. List every payment, to maturity.")
        total = paid["principal"].sum()
        par = 1 if total <= _ABOVE_PAR else max(10 ** np.ceil(np.log10(total / _ABOVE_PAR)), 100)
        paid *= 100 / par
        doubted += [f"{bond} ({total:g} of {par:g})"] * bool(abs(total / par - 1) > _ROUNDED)
        coupons = paid["coupon"][paid["coupon"] > 0]
        days = coupons.index.to_series().diff().dt.days.median()
        frequency = min(FREQUENCIES, key=lambda count: abs(np.log(count * days / 365))) if len(coupons) > 1 else 2
        terms = {"frequency": str(frequency), "quoted": "dirty"} | {
            name: cell for name, cell in cells.loc[own.index[0]].drop(list(_PAYMENTS)).items() if cell
        }
        rows[own.index[0]] = terms | {
            "bond": bond,
            "coupon": repr(float(frequency * coupons.median())) if len(coupons) else "0",
            "maturity": f"{paid.index[-1]:%Y-%m-%d}",
            "schedule": ";".join(
                f"{day:%Y-%m-%d} {coupon!r} {principal!r}" for day, coupon, principal in paid.itertuples()
            ),
        }
    if doubted:
        warn(
            f"{where}: the principal does not add up to the par that is assumed, for {listing(doubted, 4)}. Unless the "
            "rest has been repaid, give the payments for the 100 that the prices are for."
        )
    return pd.DataFrame.from_dict(rows, "index", dtype=object).fillna("")


def read_terms(source: Source, *, date_format: str | None = None, encoding: str | None = None) -> pd.DataFrame:
    """Read the terms of bonds: one row each, or one for each payment.

    Args:
        source: a file or a DataFrame. It needs the columns `bond`, `coupon` (in percent) and `maturity`; or for
            payments `bond`, `date`, `coupon` and `principal`. It may have `issuer`, `frequency`, `day_count`,
            `settlement_days`, `issued`, `first_coupon`, `recovery`, `ex_dividend_days` and `ex_dividend_weekdays` as in
            `Bond`; `quoted` ("clean" or "dirty"); `sector`; and others, which are kept.
        date_format: as in `read_panel`.
        encoding: as in `read_panel`.

    Returns:
        A table indexed by the bond's id, with the known columns under the names above. Coupons stay in percent.
        Payments become the text of a `schedule`, and their bonds are quoted dirty unless the table says otherwise.

    Raises:
        InputError: when a needed column is missing, there are no bonds, a cell cannot be read, a row lacks its id,
            maturity or fixed coupon, or one bond has two rows that differ.
    """
    options = Options(date_format=date_format, encoding=encoding)
    cells, where = _cells(source, ("bond", "coupon", "maturity"), options, payments=True)
    if cells.empty:
        raise InputError(f"{where} lists no bonds.")
    if (names := _as_payments(list(cells))) and ("maturity" not in names or cells["bond"].duplicated().any()):
        cells = _by_bond(cells.set_axis(names, axis=1), where, options.date_format)
    elif "issuer" not in cells:
        warn(f"{where} has no column of issuers, so its bonds are taken as riskless. To say so, add an empty one.")
    cells = cells if "issuer" in cells else cells.assign(issuer="")
    # A floating coupon may be a formula, or nothing.
    cells.loc[~is_fixed(cells) & ~cells.coupon.map(numbers.is_number).astype(bool), "coupon"] = ""
    terms = cells.apply(_typed, args=(where, options.date_format)).drop_duplicates()
    for column in ("bond", "coupon", "maturity"):
        if (blank := terms[column].isna() & (is_fixed(terms) | (column != "coupon"))).any():
            raise InputError(f"{where}, row {blank.idxmax()} has no {column}. Fill it in, or remove the row.")
    if (repeated := terms.bond.duplicated()).any():
        raise InputError(f"{where} gives different terms for {listing(terms.bond[repeated].unique())}. Keep one row.")
    if 0 < terms.coupon.max() < 0.2:
        warn(f"{where}: coupons are read as percent, and the highest is {terms.coupon.max():g}%. Are they decimals?")
    return terms.set_index("bond")


def bond_of(
    terms: pd.DataFrame, bond: str, clean: bool | None = None, kind: str = "bond", is_open: bool = True
) -> Bond:
    """One row of `read_terms` as an instrument. Unless `clean` says, the terms do, and by default it is.

    `is_open` is whether its coupon is not yet known to be fixed.
    """
    if is_open and not is_fixed(terms.loc[[bond]]).all():
        raise InputError(f"Only fixed coupons are priced, and the terms give another for {bond}.")
    row = terms.loc[bond].dropna()
    stated = {name: row[name] for name in _OF_A_BOND if name in row}
    stated |= {"recovery": words(stated["recovery"]).removesuffix(" value")} if "recovery" in stated else {}
    for name, pattern in _NEARLY.items():
        if re.fullmatch(pattern, words(str(stated.get("day_count")))):
            warn(f"The day count {stated['day_count']} is read as {name}, which can differ by two days of interest.")
            stated["day_count"] = name
    if row.coupon == 0 and stated.get("frequency") == 0:
        del stated["frequency"]
    basis = words(str(row.get("quoted", "clean")))
    if basis not in ("clean", "dirty"):
        raise InputError(f"The terms of {bond}: quoted is clean or dirty, not {row['quoted']!r}.")
    if "schedule" in row:
        with refused_if_malformed(f"The terms of {bond}: cannot read its schedule. Give a table of payments instead."):
            payments = (payment.split() for payment in row["schedule"].split(";"))
            stated["schedule"] = [(day, float(coupon) / 100, float(repaid) / 100) for day, coupon, repaid in payments]
    stated |= {"clean": basis == "clean" if clean is None else clean, "kind": kind}
    try:
        return Bond(bond, row.coupon / 100, row.maturity, **stated)
    except InputError as error:
        raise InputError(f"The terms of {bond}: {error}") from None


def _marked(terms: pd.DataFrame, headers: str, values: str) -> pd.Series | None:
    """Whether each bond has such a flag or such a word. None if the terms have neither."""
    marks = {}
    for name, cells in terms.items():
        texts = cells.dropna().astype(str)
        if re.fullmatch(headers, str(name)):
            marks[name] = texts.map(lambda text: not _NO.fullmatch(words(text)) and not numbers.is_gap(text))
        elif name not in _HEADERS and not pd.api.types.is_numeric_dtype(cells):
            if re.fullmatch(r"(coupon|cpn)_?type?", str(name)):
                texts = texts.replace("V", "variable")  # as in Mergent's FISD
            said = texts.map(lambda text: bool(re.search(values, words(text))) and not _NO.fullmatch(words(text)))
            marks |= {name: said} if said.any() or re.fullmatch(r"(mty|maturity)_?type?", str(name)) else {}
    if not marks:
        return None
    by_column = [marked.reindex(terms.index, fill_value=False).to_numpy(bool) for marked in marks.values()]
    return pd.Series(np.any(by_column, axis=0), terms.index)


def has_options(terms: pd.DataFrame) -> pd.Series | None:
    """Whether each bond has an embedded option, if the terms say."""
    return _marked(terms, *_OPTIONS)


def has_ex_dividend(terms: pd.DataFrame) -> pd.Series | None:
    """Whether the terms say that each bond trades without its coupon before it is paid, and not for how many days."""
    counts = terms.filter(_EX_DIVIDEND)
    marked = _marked(terms.drop(columns=counts.columns), r"ex_?(div(idend)?|coupon|interest)(_\w+)?", "(?!)")
    return None if marked is None else marked & counts.isna().all(axis=1)


def is_fixed(terms: pd.DataFrame) -> pd.Series:
    """Whether each bond's coupon is, as it is unless the terms say otherwise."""
    marked = _marked(terms, *_OTHER_COUPONS)
    return pd.Series(True, terms.index) if marked is None else ~marked


def read_sectors(source: Source | Mapping[str, str] | pd.Series) -> dict[str, str]:
    """Each issuer's sector, from a mapping or a table with the columns `issuer` and `sector`, such as the terms."""
    if isinstance(source, Mapping | pd.Series):
        return dict(source)
    cells, where = _cells(source, ("issuer", "sector"), Options())
    pairs = cells.loc[(cells.issuer != "") & ~cells.sector.map(numbers.is_gap).astype(bool), ["issuer", "sector"]]
    pairs = pairs.drop_duplicates()
    if (repeated := pairs.issuer.duplicated()).any():
        raise InputError(f"{where} puts {listing(pairs.issuer[repeated].unique())} in more than one sector.")
    return dict(zip(pairs.issuer, pairs.sector, strict=True))
