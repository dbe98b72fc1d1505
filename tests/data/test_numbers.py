import numpy as np
import pytest

from termjax.data.readers.read import read_panel
from termjax.errors import InputError, TermjaxWarning


@pytest.fixture
def column(read):
    def column(*cells, header="cds_5Y", delimiter="\t", **options):
        rows = [f"2021-01-{day:02}{delimiter}{cell}" for day, cell in enumerate(cells, 1)]
        return read("\n".join([f"date{delimiter}{header}", *rows]), **options).values[:, 0]

    return column


@pytest.mark.parametrize(
    "text", ["-0.25", "-0,25", "−0.25", "–0,25", "-.25", "-2.5E-1", "(0.25)", "0.25-", " -0.25\xa0", "-0,25 %", "-25bp"]
)
def test_spellings(column, text):
    assert column(text, "+1") == pytest.approx([-0.0025, 0.01])


@pytest.mark.parametrize("mark", ["", "ND", ".", "-", "—", "#N/A N/A", "#N/A", "n/a", "NaN", "NULL"])
def test_gaps(column, mark):
    assert column("1", mark, "2") == pytest.approx([0.01, 0.02])


@pytest.mark.parametrize("text", ["1.2x", "inf", "1e999", "#REF!", "1.2.3", "1 2", "1_0", "1.2²", "(1", "TRUE", "1-2"])
def test_an_unreadable_cell_is_placed(column, text):
    with pytest.raises(InputError, match=r"row 3, column 2 \('cds_5Y'\): cannot read"):
        column("1", text, "2")


@pytest.mark.parametrize(
    ("cells", "options", "expected"),
    [
        (["1,234", "987.5"], {}, [1234, 987.5]),
        (["1.234", "987,5"], {}, [1234, 987.5]),
        (["1,234.5", "1,250"], {}, [1234.5, 1250]),
        (["1.234,5", "12,250"], {}, [1234.5, 12.25]),
        (["1 234,5", "1'234.5"], {}, [1234.5, 1234.5]),
        (["12.345", "13.250"], {}, [12.345, 13.25]),
        (["12,345", "13,250"], {"delimiter": ";"}, [12.345, 13.25]),
        (["1,234", "987"], {"decimal_mark": "point"}, [1234, 987]),
        (["1,234", "987"], {"decimal_mark": "comma"}, [1.234, 987]),
    ],
)
def test_thousands_of_basis_points(column, cells, options, expected):
    assert 1e4 * column(*cells, units="bp", **options) == pytest.approx(expected)


@pytest.mark.parametrize("cells", [["1,234", "987"], ["1.234", "987"], ["1,234"], ["1,234", "9.5", "9,5"]])
def test_thousands_are_not_guessed(column, cells):
    with pytest.raises(InputError, match=r"row 2.*--decimal-mark"):
        column(*cells, units="bp")


def test_percent_does_not_run_into_thousands(column):
    assert column("1,234", "2") == pytest.approx([0.01234, 0.02])


def test_the_file_may_state_its_units(column, read):
    assert column("1.5%", units=None) == column("150", header="5Y CDS (bps)", units=None) == [0.015]
    assert read("CDS spreads, in basis points / date,cds_5Y / 2021-01-04,150", units=None).values == [[0.015]]
    panel = read("date,swap_5Y,cds_5Y / ,%,bp / 2021-01-04,2,150", units=None)
    np.testing.assert_array_equal(panel.values, [[0.02, 0.015]])


def test_units_are_never_guessed(column, read):
    with pytest.raises(InputError, match=r"units of 'cds_5Y'.*from 1\.5 to 2.*--units"):
        column("1.5%", "2", units=None)
    with pytest.raises(InputError, match="--units"):
        read("Swaps in percent; CDS in bp / date,swap_5Y,cds_5Y / 2021-01-04,2,15", units=None)


def test_units_that_contradict_the_file(column):
    with pytest.raises(InputError, match=r"in bp.*--units cds=percent"):
        column("1.5", header="cds_5Y (bp)")
    with pytest.warns(TermjaxWarning, match="read as percent"):
        assert column("1.5", header="cds_5Y (bp)", units={"cds": "percent"}) == [0.015]
    with pytest.warns(TermjaxWarning, match="read as percent"):
        assert column("1.5%", units="decimal") == [0.015]


def test_units_by_kind(save):
    path = save("date,swap_5Y,cds_5Y / 2021-01-04,2,150")
    np.testing.assert_array_equal(read_panel(path, units={"default": "percent", "cds": "bp"}).values, [[0.02, 0.015]])
    with pytest.raises(InputError, match="cds_5Y would typically be 150%"):
        read_panel(path, units="percent")


@pytest.mark.parametrize(
    ("header", "cells", "units", "message"),
    [
        ("swap_5Y", ["0.05"], "percent", "implausibly low"),
        ("swap_5Y", ["5"], "bp", "implausibly low"),
        ("cds_5Y", ["0.004"], "percent", "implausibly low"),
        ("swap_5Y", ["0.6"], "decimal", "implausibly high"),
        ("cds_5Y", ["60"], "percent", "implausibly high"),
        ("swap_5Y", ["4", "-999", "4"], "percent", "falls to -999%"),
        ("swap_5Y", ["4", "410", "4"], "percent", "reaches 410%"),
    ],
)
def test_implausible_levels_are_questioned(column, header, cells, units, message):
    with pytest.warns(TermjaxWarning, match=message):
        column(*cells, header=header, units=units)
