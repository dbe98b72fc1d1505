"""The report and the plots, on a fit whose issuer has a name that HTML, LaTeX, spreadsheets and matplotlib all read."""

import html.parser
import itertools

import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg

import termjax as tj
from termjax.cli.main import main
from termjax.estimation.options import Options
from termjax.modelling.entries import entries

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("unoptimised")]

ISSUER = r"=1+1<script>$\x$"
NAMES = ["zero_1Y", "zero_5Y", f"{ISSUER}:zero_1Y", f"{ISSUER}:zero_5Y"]


@pytest.fixture(scope="module")
def fit():
    """Not estimated: the true model and factors, as a search that did not converge."""
    model = tj.models.Cascade(
        **{"kappa_r": 0.3, "s_kappa": 2.0, "theta_r": 0.04, "sigma_r": 0.01, "gamma_r": -0.2, "beta": [0.1]},
        **{"kappa_yx": [[0.0]], "kappa_y": [0.5], "theta_y": 0.01, "sigma_y": 0.002, "gamma_y": -0.4},
    )
    exact, states = tj.simulate(model, NAMES, 60, return_states=True)
    values = exact.values + np.random.default_rng(0).normal(0, 1e-4, exact.values.shape)
    values[::2, 1] = np.nan
    return tj.Fit(
        *(model, tj.Panel(exact.dates, exact.instruments, values), Options(noise="common"), None, False, "stopped"),
        *(
            (f"{ISSUER} is odd.",),
            0,
            {"noise": 1e-4},
            tuple(entries(model))[:1],
            (),
            {"sandwich": np.eye(1)},
            "sandwich",
        ),
        *(np.ones(60), states.to_numpy(), exact.values),
    )


class Parsed(html.parser.HTMLParser):
    def __init__(self, page):
        super().__init__()
        self.tags, self.links, self.text = set(), [], ""
        self.feed(page)

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        self.links += [value for name, value in attrs if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def test_the_command_writes_one_page_in_which_names_stay_text(fit, tmp_path, capsys):
    fit.save(tmp_path)
    (tmp_path / "report.html").write_text('<meta name="generator" content="termjax 0.0">')
    assert main(["report", str(tmp_path), "--tables", str(tmp_path / "tables")]) == 0
    assert capsys.readouterr().out.strip() == str(tmp_path / "report.html")
    page = Parsed((tmp_path / "report.html").read_text())
    assert not page.tags & {"script", "link"}
    assert all(link.startswith(("#", "data:image/png")) for link in page.links)
    for expected in (f"{ISSUER}:zero_5Y", f"{ISSUER} is odd.", "did not converge", "Interest rates", "Credit"):
        assert expected in page.text
    assert "Interbank" not in page.text
    assert f"\n'{ISSUER}:zero_1Y," in (tmp_path / "tables/errors.csv").read_text()
    assert r"=1+1\textless{}script\textgreater{}\$\textbackslash{}x\$" in (tmp_path / "tables/errors.tex").read_text()


def test_the_command_refuses_what_is_not_its_own(fit, tmp_path, capsys):
    assert main(["report", str(tmp_path)]) == 2
    assert "no saved fit" in capsys.readouterr().err
    fit.save(tmp_path)
    assert main(["report", str(tmp_path), "--out", str(tmp_path / "fit.json")]) == 2
    assert "not a termjax report" in capsys.readouterr().err
    assert tj.load_fit(tmp_path).loglik == fit.loglik


def test_a_notebook_shows_the_tables(fit):
    page = Parsed(fit._repr_html_())
    assert "script" not in page.tags
    assert "kappa_r" in page.text
    assert f"{ISSUER}:zero_1Y" in page.text


@pytest.mark.parametrize("name", ["fit", "errors", "curves", "factors", "forecast"])
def test_axes_have_units_and_nothing_is_clipped_or_overlaps(fit, name):
    figure = getattr(tj.plot, name)(fit)
    FigureCanvasAgg(figure).draw()
    boxes = [part.get_tightbbox() for part in figure.axes + figure.legends]
    assert all(figure.bbox.contains(*corner) for box in boxes for corner in box.corners())
    assert not any(one.overlaps(other) for one, other in itertools.combinations(boxes, 2))
    assert all(axes.get_ylabel().endswith(")") and axes.get_title("left") for axes in figure.axes)


def test_plots_draw_the_numbers_in_their_units(fit):
    figure = tj.plot.errors(fit, "zero_1Y")
    expected = 1e4 * (fit.panel.values - fit.fitted_values)[:, 0]
    np.testing.assert_allclose(figure.axes[0].lines[1].get_ydata(), expected)
    assert figure._repr_png_().startswith(b"\x89PNG")
    # Quotes on alternate dates have no line to be part of.
    dots = tj.plot.fit(fit).axes[1].lines[0]
    np.testing.assert_allclose(dots.get_ydata(), 100 * fit.panel.values[1::2, 1])
    with pytest.raises(tj.InputError, match="Unknown series"):
        tj.plot.errors(fit, "zero_7Y")
