"""Padding changes no likelihood, and lanes under `vmap` find the optima of the fits alone."""

import dataclasses

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, strategies as st

import termjax as tj
from termjax.compiling import bucket
from termjax.estimation import likelihood as objective
from termjax.estimation.estimate import estimate, estimates
from termjax.estimation.objective import objective_of
from termjax.estimation.options import Options
from termjax.estimation.padding import Outline, outline, pad, shapes
from termjax.estimation.search import lanes
from termjax.estimation.search.policy import POLICY, Policy
from termjax.estimation.status import Status

MODEL = tj.models.Vasicek()


def planned(model, panels, earlier=None):
    return shapes([outline(model, panel, Options(), earlier) for panel in panels])


def flat_panel(instruments, dates=40):
    return tj.Panel(pd.bdate_range("2020-01-01", periods=dates), instruments, np.ones((dates, len(instruments))))


@given(st.lists(st.integers(10, 6000), min_size=1, max_size=300))
def test_a_few_lengths_cover_all(lengths):
    found = [shape.dates for shape in shapes([Outline("", dates, 1, ()) for dates in lengths])]
    assert all(padded >= dates for padded, dates in zip(found, lengths, strict=True))
    assert set(found) <= {*lengths, *map(bucket, lengths)}
    assert len(set(found)) <= 10


def test_one_long_panel_does_not_slow_many_short_ones():
    assert {shape.dates for shape in shapes([Outline("", n, 1, ()) for n in [*range(100, 200), 5000]])} == {208, 5120}


def test_issuers_share_a_shape_but_no_panel_gains_a_longer_tenor():
    series = ["A:cds_5Y"], ["B:cds_1Y", "B:cds_5Y"], ["C:cds_10Y"]
    first, second, third = planned(tj.models.Cascade(credit_factors=1), map(flat_panel, series))
    assert first == second
    assert [[one.tenor for one in shape.instruments] for shape in (first, third)] == [["1Y", "5Y"], ["10Y"]]


@pytest.mark.slow
def test_unequal_panels_compile_once_and_reach_the_optima_of_the_fits_alone(draw, monkeypatch):
    short = draw(1, 90, ("zero_10Y", "zero_1Y"))
    panels, traces, run_filter = [draw(0), short._rows(np.arange(90) % 11 != 3), draw(2, 100)], [], objective.run_filter
    monkeypatch.setattr(objective, "run_filter", lambda *arguments: traces.append(1) or run_filter(*arguments))
    padded = tj.fit_many(MODEL, panels, noise="each", workers=2)[1]
    assert len(traces) == 1
    alone = tj.fit(MODEL, panels[1], noise="each")
    assert padded.loglik == pytest.approx(alone.loglik, abs=1e-4)
    pd.testing.assert_frame_equal(padded.fitted, alone.fitted, atol=1e-7)
    pd.testing.assert_frame_equal(padded.parameters, alone.parameters, rtol=1e-2)


@pytest.fixture(scope="module")
def rates(draw):
    return tj.fit(tj.models.CommonFactors(rate_factors=1), draw(0, 60))


@pytest.mark.slow
def test_a_later_stage_of_bonds_is_padded_and_bootstrapped(rates):
    rng = np.random.default_rng(0)

    def prices(issuer, count, dates):
        bonds = [tj.Bond(f"{issuer}{i}", 0.05, f"{2024 + i}-06-15", issuer=issuer) for i in range(count)]
        spread = 0.01 + np.cumsum(rng.normal(0, 1e-3, (dates, 1)), axis=0)
        values = 1.03 * np.exp(-spread * (4 + np.arange(count))) + rng.normal(0, 1e-3, (dates, count))
        return tj.Panel(rates.panel.dates[:dates], bonds, values)

    model, panels = tj.models.CommonFactors(rate_factors=1), [prices("A", 3, 45), prices("B", 4, 60)]
    shape, other = planned(model, panels, rates)
    assert shape == other
    setup = objective_of(model, panels[0], Options(), rates)
    paddings = pad(setup, shape), pad(setup)
    wide, own = (one.trimmed(objective.evaluate(*one.padded[:2], one.spread(setup.starts[0]))) for one in paddings)
    for part in ("value", "gradient", "logliks", "states", "fitted"):
        np.testing.assert_allclose(getattr(wide, part), getattr(own, part), rtol=1e-7, atol=1e-9)

    fit = tj.fit(model, panels[0], given=rates)
    for again in tj.bootstrap(fit, 2).values():
        assert again.given.loglik != rates.loglik
        assert again.states["level"].equals(again.given.states["level"][:45])
        # Only if both stages were drawn from one path of rates does the noise come back.
        np.testing.assert_allclose(again.noise, fit.noise, rtol=0.3)


def test_fewer_lanes_are_used_where_memory_is_short(monkeypatch, draw):
    padded = pad(objective_of(MODEL, draw(0), Options())).padded
    monkeypatch.setattr(lanes.Lanes, "bytes_needed", lambda chosen, *_: 50 + 100 * chosen.width * chosen.abreast)
    widths = [
        lanes.lanes_for(POLICY.rounds, padded, 20, jax.devices()[:1], memory)[0].width for memory in (1e9, 360, 1)
    ]
    assert widths == [8, 3, 1]


@dataclasses.dataclass(frozen=True)
class Impatient(Policy):
    """It gives up on every start that outlasts its first leg, and records how each ended."""

    ends: list = dataclasses.field(default_factory=list)

    def is_worthwhile(self, plan, search):
        return super().is_worthwhile(plan._replace(rival=-np.inf), search)

    def search(self, *arguments):
        board = yield from super().search(*arguments)
        self.ends.extend(map(Status, board.reached.standing.status[board.usable].tolist()))
        return board


@pytest.mark.slow
def test_both_drivers_give_up_on_the_same_starts_and_find_the_same_errors(draw):
    setup = objective_of(MODEL, draw(0), Options())
    far, overflowing = np.array([3.0, 2.0, -4.0, 2.0, -3.0]), np.array([0.0, 0.0, 0.0, 0.0, 800.0])
    setup = setup._replace(starts=setup.starts[0] + np.array([0 * far, far, overflowing]))
    by_threads, by_lanes = Impatient(first_leg=2.5), Impatient(first_leg=2.5)
    alone = estimate(setup, lambda _: None, 2, policy=by_threads)
    ((_, together),) = estimates([(setup, pad(setup))], jax.devices(), 1e9, by_lanes)
    assert by_lanes.ends == by_threads.ends == [Status.CONVERGED, Status.OUT_OF_EVALUATIONS, Status.NOT_FINITE]
    assert together.notes == alone.notes and together.loglik == pytest.approx(alone.loglik, abs=1e-6)
    np.testing.assert_allclose(together.covariances["sandwich"], alone.covariances["sandwich"], rtol=1e-3)


def test_padding_keeps_each_tie_and_prior_on_its_own_series(draw):
    stated = {"prior": {"persistence.zero_10Y": (0.9, 0.1)}, "tie": {"noise.zero_10Y": "noise.zero_1Y"}}
    options, panels = (
        Options(noise="each", persistence="each", **stated),
        [draw(0, 90, ["zero_10Y", "zero_1Y"]), draw(1)],
    )
    setup = objective_of(MODEL, panels[0], options)
    wide = pad(setup, shapes([outline(MODEL, panel, options, None) for panel in panels])[0])
    u = setup.starts[0] + np.linspace(0, 1, len(setup.starts[0]))
    own, padded = (
        jax.jit(lambda space, u: (space.z_scores(x := space.constrain(u)), x))(*pair)
        for pair in ((setup.space, u), (wide.padded.space, wide.spread(u)))
    )
    assert len(wide.padded.problem.memory.places) == 128 and padded[0] == pytest.approx(own[0])
    np.testing.assert_allclose(padded[1][wide.entries], own[1])
