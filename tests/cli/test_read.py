import argparse

import pandas as pd
import pytest

from termjax.cli import data_arguments
from termjax.cli.main import main


@pytest.fixture
def read(tmp_path, capsys):
    """Run `termjax read` on text, for its exit status, its output and its messages."""

    def read(text, options=""):
        (tmp_path / "quotes.csv").write_text(text, encoding="utf-8")
        status = main(["read", str(tmp_path / "quotes.csv"), *options.split()])
        return status, *capsys.readouterr()

    return read


def test_what_it_prints_reads_back(read):
    text = "Date;Société:cds_5Y;swap_2Y\n14.01.2021;;5,89\n13.01.2021;150;-0,001\n"
    printed = "date,swap_2Y,Société:cds_5Y\n2021-01-13,-1e-05,0.015\n2021-01-14,0.0589,\n"
    assert read(text, "--units percent --units cds=bp") == (0, printed, "")
    assert read(printed, "--units decimal") == (0, printed, "")


def test_reading_options(read):
    text = 'Date,5Y,X,R\n01/02/2021,"1,234",7,0.4\n01/02/2021,"1,250",8,0.4\n'
    options = "--units bp --kind cds --date-format day-first --decimal-mark point --duplicates last --encoding ascii"
    status, out, _ = read(text, f"{options} --column X=cds_1Y --column R=recovery")
    assert (status, out) == (0, "date,cds_1Y,cds_5Y,loss\n2021-02-01,0.0008,0.125,0.6\n")


def test_selection(read):
    text = "date,swap_2Y,swap_5Y\n2021-01-04,1,\n2021-01-05,2,\n2021-01-11,3,4\n2021-01-12,5,\n"
    assert read(text, "--units percent --instruments swap_5Y")[1] == "date,swap_5Y\n2021-01-11,0.04\n"
    _, out, err = read(text, "--units percent --from 2021-01-04 --to 2021-01-10 --resample week")
    assert out == "date,swap_2Y\n2021-01-05,0.02\n"
    assert "no quotes on the chosen dates: swap_5Y" in err
    status, _, err = read(text, "--units percent --to 2021-01-10 --instruments swap_2Y,swap_5Y")
    assert status == 2
    assert "no quotes of swap_5Y" in err


def test_faults_are_reported_once_and_removed_only_on_request(read):
    dates = pd.bdate_range("2021-01-04", periods=30)
    text = "date,swap_2Y\n" + "".join(f"{d:%F},{9 if n == 15 else 2 + n / 100}\n" for n, d in enumerate(dates))
    _, out, err = read(text, "--units percent")
    assert "2021-01-25,0.09" in out
    assert err.count("\n") == 1
    assert "spikes that reverse in swap_2Y (1)" in err
    assert "swap_2Y,30,2021-01-04,2021-02-12,0,0,1,2021-01-25" in read(text, "--units percent --quality")[1]
    _, out, err = read(text, "--units percent --clean spikes")
    assert "2021-01-25" not in out
    assert not err


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("", "--units"),
        ("--units percent --units bp", "both percent and bp"),
        ("--units percent --column swap_2Y", "must say what"),
        ("--units percent --kind swop", "Did you mean 'swap'"),
        ("--units percent --date-format dmy", "day-first"),
        ("--units percent --from yesterday", "YYYY-MM-DD"),
        ("--units percent --resample year", "week, month"),
        ("--units percent --clean all", "stale, spikes"),
    ],
)
def test_mistakes(read, options, message):
    status, out, err = read("date,swap_2Y\n2021-01-04,1\n", options)
    assert (status, out) == (2, "")
    assert message in err


def test_other_commands_can_read_one_file_at_a_time(tmp_path):
    parser = argparse.ArgumentParser()
    data_arguments.add_arguments(parser)
    (tmp_path / "one.csv").write_text("date,swap_2Y\n2021-01-04,1\n")
    arguments = parser.parse_args(["absent.csv", "--units", "percent"])
    assert data_arguments.read_files(arguments, [str(tmp_path / "one.csv")]).names == ["swap_2Y"]
