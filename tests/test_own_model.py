"""A model and an instrument written outside the package, from public names alone, through everything that it does."""

import dataclasses
import json

import jax
import numpy as np
import pytest
import QuantLib as ql

import termjax as tj

pytestmark = pytest.mark.usefixtures("unoptimised")


class Rates(tj.Model):
    kappa: float = tj.parameter(lower=0.0, start=0.2)
    theta: float = tj.parameter(scale=0.1, start=0.02)
    sigma: float = tj.parameter(lower=0.0, scale=0.01, start=0.02)

    def physical(self):
        return tj.Dynamics(self.kappa, self.kappa * self.theta, self.sigma)

    def risk_neutral(self):
        return self.physical()

    def short_rate(self):
        return tj.Loading(0.0, [1.0])


class WithDefault(Rates):
    speed: float = tj.parameter(lower=0.0, start=0.2)
    mean: float = tj.parameter(scale=0.1, start=0.01)
    volatility: float = tj.parameter(lower=0.0, scale=0.01, start=0.01)

    def physical(self):
        drift = [self.kappa * self.theta, self.speed * self.mean]
        return tj.Dynamics([self.kappa, self.speed], drift, [self.sigma, self.volatility])

    def short_rate(self):
        return tj.Loading(0.0, [1.0, 0.0])

    def credit(self):
        return tj.Credit({"": tj.Loading(0.0, [0.0, 1.0])}, loss=0.5)


@dataclasses.dataclass(frozen=True)
class Forward(tj.Instrument):
    length: float = 1.0

    def pricer(self, market):
        discount = market.discount([self.years, self.years + self.length], self.issuer)

        def quote(state):
            near, far = discount(state)
            return (near / far - 1) / self.length

        return quote


RATES = {"kappa": 0.4, "theta": 0.04, "sigma": 0.01}
CREDIT = {"speed": 0.5, "mean": 0.03, "volatility": 0.006}
TRUTH = WithDefault(**RATES, **CREDIT)
RISKLESS = ["zero_1Y", Forward("forward", "2Y", length=0.5)]
RISKY = ["ACME:zero_1Y", Forward("forward", "3Y", "ACME")]
CLASSES = [Rates, WithDefault, Forward]


def test_prices_agree_with_quantlib():
    def riskless(years):
        return ql.Vasicek(0.03, 0.4, 0.04, 0.01).discountBond(0, years, 0.03)

    def risky(years):
        return riskless(years) * ql.Vasicek(0.01, 0.5, 0.015, 0.003).discountBond(0, years, 0.01)

    expected = [-np.log(riskless(1)), 2 * (riskless(2) / riskless(2.5) - 1), -np.log(risky(1)), risky(3) / risky(4) - 1]
    np.testing.assert_allclose(tj.price(TRUTH, RISKLESS + RISKY, [0.03, 0.02]), expected, rtol=0, atol=1e-13)

    market = TRUTH.to_market()
    survival = jax.jit(lambda x: market.discount(5.0, rate=market.credit.hazard("ACME"))(x))(np.array([0.03, 0.02]))
    assert survival == pytest.approx(ql.Vasicek(0.02, 0.5, 0.03, 0.006).discountBond(0, 5, 0.02), abs=1e-13)


def test_the_instrument_works_on_a_model_with_its_own_discount_factors():
    instruments = ["zero_2Y", "zero_3Y", Forward("forward", "2Y")]
    two, three, forward = tj.price(tj.models.ShadowRate.published("treasuries"), instruments, [0.02, -0.04, -0.05])
    assert forward == pytest.approx(np.expm1(3 * three - 2 * two), abs=1e-14)


@pytest.mark.parametrize(
    ("methods", "message"),
    [
        ({"short_rate": lambda _: tj.Loading(0.0, [1.0, 0.0])}, "each Loading needs a list of 1 weights"),
        ({"factor_names": lambda _: ("r", "s")}, "must describe the same state"),
        ({"__annotations__": {"spare": float}, "spare": 1.0}, "declare spare with parameter"),
    ],
)
def test_an_authors_slips_are_named(methods, message):
    with pytest.raises(tj.InputError, match=message):
        type(Rates)("Slipped", (Rates,), methods)(**RATES).to_market()


def test_discounting_refuses_what_it_cannot_do():
    market = Rates(**RATES).to_market()
    with pytest.raises(tj.InputError, match="none negative"):
        market.discount([-1.0])
    with pytest.raises(tj.InputError, match="needs a model with default risk"):
        market.discount([1.0], "ACME")


@pytest.fixture(scope="module")
def panel():
    return tj.simulate(TRUTH, RISKLESS + RISKY, 256, noise=2e-4, dt=1 / 12)


@pytest.fixture(scope="module")
def rates(panel):
    return tj.fit(Rates(), panel.select(instruments=RISKLESS), dt=1 / 12)


@pytest.fixture(scope="module")
def batch(panel, rates, tmp_path_factory):
    panels = {"all": panel.select(instruments=RISKY), "early": panel.select(end="2020", instruments=RISKY)}
    out = tmp_path_factory.mktemp("batch")
    return tj.fit_many(WithDefault(), panels, given=rates, dt=1 / 12, out=out, workers=1), out


@pytest.mark.slow
def test_a_fit_and_a_batch_of_later_stages_recover_the_truth(rates, batch):
    for fit, truth in [(rates, RATES), (batch[0]["all"], CREDIT), (batch[0]["early"], CREDIT)]:
        assert fit.converged
        assert fit.free_names == (*truth, "noise")
        np.testing.assert_allclose(fit.parameters.estimate[list(truth)], list(truth.values()), rtol=0.15)
    assert batch[0]["all"].model.kappa == rates.model.kappa


@pytest.mark.slow
def test_a_saved_fit_loads_only_with_its_classes(batch):
    fit, folder = batch[0]["all"], batch[1] / "all"
    assert json.loads((folder / "fit.json").read_text())["model"] == "WithDefault"
    for missing in CLASSES:
        with pytest.raises(tj.InputError, match=r"classes=\[...\]"):
            tj.load_fit(folder, classes=[cls for cls in CLASSES if cls is not missing])
    loaded = tj.load_fit(folder, classes=CLASSES)
    assert loaded.summary() == fit.summary()
    assert loaded.given.panel.instruments[1] == RISKLESS[1]


@pytest.mark.slow
def test_the_report_shows_the_model_and_the_instrument(rates, tmp_path):
    rates.report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    assert all(word in page for word in ("Rates", "forward_2Y", "kappa", "image/png"))
