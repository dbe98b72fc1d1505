"""The stepping rate against a plain recursion from day to day, a simulation, and QuantLib's dates."""

import dataclasses

import jax
import numpy as np
import pandas as pd
import pytest
import QuantLib as ql
import scipy

import termjax as tj
from termjax.analysis.distributions import steps_of
from termjax.instruments import futures, meetings
from termjax.instruments.swap_dates import swap_dates

pytestmark = pytest.mark.usefixtures("unoptimised")
SIGMA = [[0.01, 0, 0], [-0.002, 0.008, 0], [0.004, 0.003, 0.015]]
SHORT_END = {"fast": 12.0, "decay": 1.5, "wander": 0.003, "surprise": 0.001, "lag": 6}
MODEL = tj.models.Policy(sigma=SIGMA, premium=0.002, level_premium=0.05, slope_premium=0.2, **SHORT_END)
STATE, TODAY = np.array([0.03, 0.035, 0.033, 0.045]), pd.Timestamp("2024-02-02")
LISTED = pd.Timestamp("2023-12-13") + pd.to_timedelta(
    [0, 49, 98, 140, 182, 231, 280], "D"
)  # one takes effect in 4 days
MEETINGS = LISTED.append(LISTED[-1] + pd.to_timedelta(47 * np.arange(1, 60), "D"))


def daily(dynamics):
    """Van Loan's exact step over a day between meetings, of (1, the state, the rate's integral); and an effect's."""
    size = 2 + dynamics.size
    generator, shocks = np.zeros((2, size, size))
    generator[2:-1, 0], generator[2:-1, 1:-1], generator[-1, 1] = dynamics.drift[1:], -dynamics.speed[1:], 1
    shocks[1:-1, 1:-1] = dynamics.volatility @ dynamics.volatility.T
    both = scipy.linalg.expm(np.block([[-generator, shocks], [0 * shocks, generator.T]]) / 365)
    flow, effect = both[size:, size:].T, np.eye(size)
    effect[1] = np.eye(size)[2]
    return (flow, flow @ both[:size, size:]), (effect, np.diag(np.eye(size)[1]) * SHORT_END["surprise"] ** 2)


def steps(dynamics, start, days):
    quiet, effect = daily(dynamics)
    effects = set(MEETINGS + pd.Timedelta(days=SHORT_END["lag"]))
    for day in pd.date_range(start, periods=days + 1)[1:]:
        yield [quiet, effect] if day in effects else [quiet]


def integral(start, end, dynamics=None):
    """The mean and the variance of ∫r between two days from today."""
    mean, covariance = np.array([1, *STATE, 0]), np.zeros((6, 6))
    for day, pieces in enumerate(steps(dynamics or MODEL.risk_neutral(), TODAY, end)):
        if day == start:
            mean[-1] = covariance[-1] = covariance[:, -1] = 0
        for matrix, shocks in pieces:
            mean, covariance = matrix @ mean, matrix @ covariance @ matrix.T + shocks
    return mean[-1], covariance[-1, -1]


def discount(day):
    mean, variance = integral(0, day)
    return np.exp(variance / 2 - mean)


def days_to(*dates):
    return [(pd.Timestamp(date) - TODAY).days for date in dates]


def test_prices_are_those_of_a_recursion_from_day_to_day_and_meetings_go_on_at_the_usual_spacing():
    names = ["overnight", "zero_1W", "zero_1Y", "zero_6Y", "ois_1M", "ois_18M", "future1M_2024-03", "future3M_2025-03"]
    month, quarter = days_to("2024-03-01", "2024-04-01"), days_to("2025-03-19", "2025-06-18")
    spot, near, stub, far = days_to("2024-02-06", "2024-03-06", "2024-08-06", "2025-08-06")
    mean, variance = integral(*quarter)
    expected = [STATE[0], *(-np.log(discount(day)) * 365 / day for day in (7, 365, 2190))]
    expected.append((discount(spot) / discount(near) - 1) * 365 / (near - spot))
    annuity = ((stub - spot) * discount(stub) + (far - stub) * discount(far)) / 365
    expected += [(discount(spot) - discount(far)) / annuity, integral(*month)[0] * 365 / 31]
    expected.append(np.expm1(mean + variance / 2) * 365 / 91)
    np.testing.assert_allclose(tj.price(MODEL, names, STATE, date=TODAY, meetings=LISTED), expected, rtol=0, atol=1e-11)


@pytest.fixture(scope="module")
def panel():
    dates = pd.bdate_range("2024-01-02", periods=40).append(
        pd.DatetimeIndex(["2024-03-25", "2024-03-26", "2024-08-01"])
    )
    series = ["overnight", "zero_1W", "zero_1Y"]
    return tj.simulate(MODEL, series, dates, noise=1e-4, dt="calendar", state=STATE, meetings=LISTED)


def test_the_likelihood_is_a_plain_kalman_filters_and_its_gradient_that_of_differences(panel):
    """A step with a meeting counts days over 365, so the others are made to as well."""
    rows = panel.select(end="2024-02-26")
    rows = tj.Panel(pd.date_range("2024-01-20", periods=len(rows)), rows.instruments, rows.values).with_meetings(LISTED)
    points = np.vstack([np.zeros(4), np.eye(4)])
    quotes = np.asarray(
        tj.price(MODEL, rows.names, np.tile(points, (len(rows), 1)), date=rows.dates.repeat(5), meetings=LISTED)
    )
    mean, covariance, total = np.array([1, *STATE, 0]), np.diag([0, *[1e-4] * 4, 0]), 0.0
    later = steps(MODEL.physical(), rows.dates[0], len(rows))
    for values, (constant, *moved), pieces in zip(rows.values, quotes.reshape(len(rows), 5, -1), later, strict=True):
        loadings = np.column_stack([constant, *(moved - constant), np.zeros(3)])
        spread = loadings @ covariance @ loadings.T + 1e-8 * np.eye(3)
        total += scipy.stats.multivariate_normal(loadings @ mean, spread).logpdf(values)
        gain = np.linalg.solve(spread, loadings @ covariance).T
        mean, covariance = mean + gain @ (values - loadings @ mean), covariance - gain @ loadings @ covariance
        for matrix, shocks in pieces:
            mean, covariance = matrix @ mean, matrix @ covariance @ matrix.T + shocks

    def loglik(model):
        return tj.loglik(model, rows, noise=1e-4, dt=1 / 365, initial=(STATE, 1e-4 * np.eye(4)))

    compiled = jax.jit(jax.value_and_grad(loglik))
    value, gradient = compiled(MODEL)
    assert value == pytest.approx(total, rel=1e-8)
    up, down = (compiled(jax.tree.map(lambda x, h=h: x * (1 + h), MODEL))[0] for h in (1e-6, -1e-6))
    along = sum(np.sum(g * x) for g, x in zip(*map(jax.tree.leaves, (gradient, MODEL)), strict=True))
    assert along == pytest.approx(float(up - down) / 2e-6, rel=1e-5)


def test_a_step_with_meetings_in_it_has_the_recursions_moments(panel):
    days = np.diff(panel._days)
    found = steps_of(MODEL, days / 365, meetings.passage_along(panel._inputs["meetings"]))
    for row in (-3, -2, -1):
        flow, covariance = np.eye(6), np.zeros((6, 6))
        for matrix, shocks in (
            piece for day in steps(MODEL.physical(), panel.dates[row - 1], int(days[row])) for piece in day
        ):
            flow, covariance = matrix @ flow, matrix @ covariance @ matrix.T + shocks
        np.testing.assert_allclose(np.column_stack([found.offset[row], found.matrix[row]]), flow[1:-1, :-1], atol=1e-12)
        np.testing.assert_allclose(found.covariance[row], covariance[1:-1, 1:-1], atol=1e-16)


def test_a_simulated_rate_moves_only_when_a_decision_takes_effect():
    still, dates = dataclasses.replace(MODEL, wander=1e-5), pd.date_range("2024-01-02", "2024-09-01")
    rates = tj.simulate(still, ["overnight"], dates, dt="calendar", state=STATE, meetings=LISTED).to_frame()[
        "overnight"
    ]
    assert list(rates.index[rates.diff().abs() > 1e-5]) == list(LISTED[1:-1] + pd.Timedelta(days=6))


@pytest.fixture(scope="module")
def fit(panel):
    """At the model's own values, and ending today at the `STATE`."""
    saved, panel = tj.load_fit(__file__.replace("models/test_policy.py", "saved_fits/vasicek")), panel.select(end=TODAY)
    options = dataclasses.replace(saved.options, dt="calendar", noise="common", initial="stationary")
    changed = {
        "noise_values": {"noise": 1e-4},
        "state_values": np.tile(STATE, (len(panel), 1)),
        "fitted_values": panel.values,
    }
    values = np.array(panel.values)
    values[-1] = tj.price(MODEL, panel.names, STATE, date=TODAY, meetings=LISTED)
    return dataclasses.replace(saved, model=MODEL, panel=panel.with_values(values), options=options, **changed)


@pytest.mark.slow
def test_prices_are_the_means_of_risk_neutral_scenarios(fit):
    paths = fit.scenarios(4096, steps=73, dt="5D", measure="risk-neutral", match_curve=True)
    for step in (1, 20, 73):
        error = paths.discount[:, step].reshape(-1, 2).mean(axis=1).std() / np.sqrt(2048)
        assert paths.discount[:, step].mean() == pytest.approx(discount(5 * step), abs=4 * error + 1e-10)
    quotes = paths.quotes(["overnight", "future3M_2025-03"])
    assert quotes[:, -1, 1].mean() == pytest.approx(quotes[0, 0, 1], abs=2e-5), "a future is a martingale"
    moves = np.diff(quotes[..., 0], axis=1).std(axis=0)
    assert list(np.flatnonzero(moves > 1e-3)) == [(days - 1) // 5 for days in np.array(days_to(*MEETINGS[1:9])) + 6]


def test_expectations_are_the_physical_recursions(fit):
    split = tj.analysis.term_premium(fit, "1Y").iloc[-1]
    assert split["expectations", "1Y"] == pytest.approx(integral(0, 365, MODEL.physical())[0], abs=1e-11)


def test_swaps_dates_are_quantlibs_but_for_holidays():
    swaps = [tj.Instrument("ois", tenor) for tenor in ("1W", "1M", "9M", "18M", "3Y")]
    for today in pd.bdate_range("2023-12-20", "2024-04-05"):
        days, places = swap_dates(swaps, np.array(today.value / 86_400e9), 2)
        spot = ql.WeekendsOnly().advance(trade := ql.Date.from_date(today), 2, ql.Days)
        for swap, own in zip(swaps, places, strict=True):
            rules = ql.ModifiedFollowing, ql.ModifiedFollowing, ql.DateGeneration.Backward, False
            expected = ql.Schedule(spot, spot + ql.Period(swap.tenor), ql.Period("1Y"), ql.WeekendsOnly(), *rules)
            if spot.dayOfMonth() < 29 or swap.years <= 1:  # QuantLib's stubs run back from a shorter month's last day
                assert days[own].tolist() == [day - trade for day in expected]


@pytest.mark.parametrize(
    ("listed", "words"),
    [
        (LISTED[:4], "ends on 2024-05-01, and the quotes go on to 2024-08-01"),
        (LISTED[3:], "starts on 2024-05-01, and the quotes on 2024-01-02"),
        (MEETINGS.delete([2, 3]), "no meeting between 2024-01-31 and 2024-06-12"),
        (pd.date_range("2023-12", "2025", freq="W"), "over 15 meetings"),
        ([], "empty"),
        ("2024-09-18", "a list of dates"),
    ],
)
def test_a_list_of_meetings_that_does_not_serve_says_what_is_missing(panel, listed, words):
    with pytest.raises(tj.InputError, match=words):
        panel.with_meetings(listed)


def test_no_date_foresees_an_unscheduled_decision(panel):
    calendars = panel.with_meetings(LISTED, unscheduled=["2024-02-14"])._inputs["meetings"]
    day, plain = futures.period_of("future1M", "2024-02")[0] + 13, panel._inputs["meetings"]
    np.testing.assert_array_equal(calendars[panel._days < day], plain[panel._days < day])
    assert meetings.listed_in(calendars)[1].tolist() == [day]
    np.testing.assert_array_equal(meetings.carried(calendars[:-5], calendars[-5:], panel._days)[-9:], calendars[-9:])


def test_a_bond_is_refused_and_with_no_meetings_the_rate_glides():
    with pytest.raises(tj.InputError, match="may be futures, overnight swaps"):
        tj.price(MODEL, [tj.Bond("A", 0.03, "2027-06-15")], STATE, date=TODAY, meetings=LISTED)
    gliding, stepping = (tj.price(MODEL, "zero_2Y", STATE, **how) for how in ({}, {"date": TODAY, "meetings": LISTED}))
    assert 0 < abs(gliding - stepping) < 2e-4
