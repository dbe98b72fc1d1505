import warnings

import pytest
from fontTools.fontBuilder import FontBuilder
from fontTools.pens.ttGlyphPen import TTGlyphPen
from matplotlib import font_manager

import termjax as tj
from termjax.reporting import canvas, fonts


def font_of(text, path):
    pen = TTGlyphPen(None)
    pen.moveTo((0, 0)), pen.lineTo((400, 700)), pen.lineTo((800, 0)), pen.closePath()
    builder, glyph = FontBuilder(1000, isTTF=True), pen.glyph()
    builder.setupGlyphOrder([".notdef", "mark"])
    builder.setupCharacterMap(dict.fromkeys(map(ord, text), "mark"))
    builder.setupGlyf(dict.fromkeys([".notdef", "mark"], glyph))
    builder.setupHorizontalMetrics(dict.fromkeys([".notdef", "mark"], (900, 0)))
    builder.setupHorizontalHeader(ascent=800, descent=-200)
    builder.setupNameTable({"familyName": "Triangles", "styleName": "Regular"})
    builder.setupOS2(), builder.setupPost(), builder.save(path)
    return str(path)


@pytest.fixture
def installed(monkeypatch):
    """The machine's fonts, beside matplotlib's own: a list to add to."""
    paths, manager = [], font_manager.fontManager
    monkeypatch.setattr(manager, "ttflist", [one for one in manager.ttflist if "mpl-data" in one.fname])
    monkeypatch.setattr(font_manager, "findSystemFonts", lambda: paths)
    fonts._fonts.cache_clear(), fonts._family_for.cache_clear()
    yield paths
    fonts._fonts.cache_clear(), fonts._family_for.cache_clear()


def drawn(name):
    figure, (axes,) = canvas.panels([name], dated=False)
    canvas.legend(figure, axes.plot([0, 1]), [name])
    with warnings.catch_warnings(action="error"):  # as of a missing glyph
        canvas.png(figure, 20)
    return axes.get_title("left"), figure.legends[0].get_texts()[0].get_text()


def test_a_font_that_has_the_characters_is_found(installed, tmp_path):
    installed.append(font_of("トヨタ中国", tmp_path / "new.ttf"))
    assert drawn("トヨタ中国 Łódź") == ("トヨタ中国 Łódź",) * 2


@pytest.mark.usefixtures("installed")
def test_without_one_the_codes_are_shown_and_the_remedy_named():
    with pytest.warns(tj.TermjaxWarning, match="Noto Sans CJK"):
        assert drawn("中国 Łódź") == (r"\u4e2d\u56fd Łódź",) * 2
