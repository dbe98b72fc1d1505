"""Filipović and Trolle (2013), "The term structure of interbank risk", sections 3 and 6."""

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from termjax.compiling import jit
from termjax.errors import InputError
from termjax.modelling import Credit, Dynamics, Jumps, Loading, Model, Range, Sample, TermRates, parameter, setting
from termjax.modelling.parameters import FLAGS, Estimates, choice
from termjax.pricing.rates import CDS_RULES
from termjax.pytrees import Numbers

_FIXED_PERIODS = {"eur": 1.0, "usd": 0.5}
_LONGEST_TERM = 0.5  # years: of the term rates that swaps are written on
_FASTEST = 100.0  # a year: a half-life of under two days, which daily quotes cannot tell from none
_SHORT_OF_EDGE = 1 - 1e-6  # at the edge itself, prices hang on the last bits of sigma_xi
_SPREADS = ("spread3M", "spread6M")

_COLUMNS = ("usd/211", "usd/221", "usd/222", "eur/211", "eur/221", "eur/222")
# None where a specification lacks the parameter. The prices of risk that are not listed are zero.
_TABLE_4: dict[str, tuple[float | None, ...]] = {
    "kappa_r": (0.1885, 0.2282, 0.3122, 0.2526, 0.2461, 0.2235),
    "sigma_r": (0.0055, 0.0054, 0.0054, 0.0053, 0.0053, 0.0051),
    "kappa_gamma": (0.4667, 0.3864, 0.2836, 0.4703, 0.4663, 0.4566),
    "theta_gamma": (0.1340, 0.1304, 0.1263, 0.0503, 0.0514, 0.0603),
    "sigma_gamma": (0.2251, 0.1814, 0.1285, 0.0336, 0.0415, 0.0808),
    "rho": (-0.2115, -0.2286, -0.1694, -0.2564, -0.3198, -0.2712),
    "kappa_nu": (0.3268, 2.0977, 2.1843, 0.2603, 2.6835, 2.8773),
    "sigma_nu": (0.3925, 0.6418, 0.5602, 0.3082, 0.6845, 0.5489),
    "theta_nu": (0.2326, None, None, 0.2162, None, None),
    "kappa_mu": (None, 0.0499, 0.0340, None, 0.0156, 0.0152),
    "theta_mu": (None, 0.3844, 0.4634, None, 0.6196, 0.6285),
    "sigma_mu": (None, 0.2549, 0.2643, None, 0.2049, 0.2144),
    "kappa_lambda": (2.2595, 2.1878, 1.8242, 2.0701, 1.8452, 1.4773),
    "kappa_xi": (7.1547, 6.2883, 7.2128, 6.0240, 5.7965, 6.7061),
    "sigma_xi": (13.9675, 12.2294, 14.0501, 11.7578, 11.4319, 13.1116),
    "theta_xi": (0.0001, 0.0010, None, 0.0001, 0.0027, None),
    "kappa_eps": (None, None, 1.3112, None, None, 0.4801),
    "theta_eps": (None, None, 0.0002, None, None, 0.0001),
    "sigma_eps": (None, None, 1.9325, None, None, 0.6564),
    "Gamma_r": (-0.1499, -0.1843, 0.0, 0.0, 0.0, 0.0),
    "Gamma_gamma": (-0.2332, -0.2123, -0.1756, -0.1348, -0.1802, -0.1599),
    "Gamma_nu": (-0.3734, -0.5687, -0.6559, -0.4675, -0.5476, -0.5210),
    "Gamma_mu": (None, -0.4467, -0.5397, None, -0.3567, 0.0),
}

_ESTIMATES: Estimates = {
    column: (
        "Filipović and Trolle (2013), Table 4",
        {"market": column[:3], "spec": int(column[4:])}
        | {name: row[i] for name, row in _TABLE_4.items() if row[i] is not None},
    )
    for i, column in enumerate(_COLUMNS)
}


def _positive(start: float, scale: float, *factors: str, absent: str | None = None) -> Numbers:
    """A positive parameter, present when the model has all of `factors` and lacks the factor `absent`."""

    def present(model: "Interbank") -> bool:
        return set(factors) <= set(model.factor_names()) and absent not in model.factor_names()

    return parameter(start=start, lower=0.0, scale=scale, when=present)


def _price_of_risk(factor: str) -> Numbers:
    return parameter(default=0.0, when=lambda model: factor in model.factor_names())


class Interbank(Model):
    """OIS rates, term rates and bank CDS, with each term rate's spread split into default and non-default parts.

    Under the risk-neutral measure each pair of factors is a level that reverts to a moving tendency:

        dr = κ_r (γ − r) dt + σ_r dW          dγ = κ_γ (θ_γ − γ) dt + σ_γ dW, correlated by ρ
        dν = κ_ν (μ − ν) dt + σ_ν √ν dW       dμ = κ_μ (θ_μ − μ) dt + σ_μ √μ dW
        dξ = κ_ξ (ε − ξ) dt + σ_ξ √ξ dW       dε = κ_ε (θ_ε − ε) dt + σ_ε √ε dW

    Without μ or ε, the constants θ_ν and θ_ξ stand in. Collateral earns r + Λ. A panel bank's hazard starts at Λ,
    jumps at the rate ν by exponential amounts of mean 1/ζ, and decays back at κ_λ. The term rate for δ is
    (1/B − 1) Ξ / δ, where B is the bank's zero-coupon bond and 1/Ξ = E exp(−∫ξ). Each shock's price of risk is its
    `Gamma`, times √level for a square-root factor; one that is left out is zero. The state is r, γ, ν, (μ), ξ, (ε).

    Held by default: ζ = 10, since only ν/ζ is well identified; Λ = 5 bp; and a CDS loss rate of one. A fit keeps σ_ξ
    below the level at which forward six-month rates become infinite, κ_ν, κ_ξ and κ_λ below 100, and the
    square-root factors' physical speeds positive.

    Settings:
        - spec: 211, 221 (the default) or 222: how many factors drive r, ν and ξ.
        - market: "eur" or "usd", which sets `fixed_period`. One of the two settings is needed.
        - fixed_period: the years between a swap's fixed payments: 1, 0.5 or 0.25.
        - stochastic_lambda: Λ becomes a factor that follows a square-root factor Λ̃ at the speed κ_λ. Both join the end
          of the state, and `repospread` quotes identify them.
        - square_root_rate: r and γ are independent square-root factors (footnote 26).
        - cds_rule: "accrual" integrates a CDS's protection leg and the premium accrued at default; "quarterly" sums
          both legs at the premium dates.
    """

    name: ClassVar[str] = "interbank"
    prices_of_risk: ClassVar[tuple[str, ...]] = tuple(
        f"Gamma_{factor}" for factor in ("r", "gamma", "nu", "mu", "xi", "eps", "tilde")
    )
    estimates: ClassVar = _ESTIMATES

    spec: int = choice(None, (211, 221, 222))
    fixed_period: float = setting(None)
    market: str = setting(None)
    stochastic_lambda: bool = choice(None, FLAGS)
    square_root_rate: bool = choice(False, FLAGS)
    cds_rule: str = choice("accrual", CDS_RULES)

    kappa_r: Numbers = parameter(start=0.2, lower=1e-3, scale=0.1)  # only κ_r γ matters as κ_r vanishes, and γ runs off
    sigma_r: Numbers = _positive(np.nan, 0.01)
    kappa_gamma: Numbers = _positive(0.6, 0.1)
    theta_gamma: Numbers = parameter(scale=0.1)
    sigma_gamma: Numbers = _positive(np.nan, 0.01)
    rho: Numbers = parameter(start=0.0, lower=-1.0, upper=1.0, when=lambda model: not model.square_root_rate)
    kappa_nu: Numbers = _positive(np.nan, 0.1)
    theta_nu: Numbers = _positive(np.nan, 0.1, absent="mu")
    sigma_nu: Numbers = _positive(np.nan, 0.1)
    kappa_mu: Numbers = _positive(0.1, 0.1, "mu")
    theta_mu: Numbers = _positive(np.nan, 0.1, "mu")
    sigma_mu: Numbers = _positive(0.2, 0.1, "mu")
    kappa_lambda: Numbers = _positive(1.0, 0.1)
    kappa_xi: Numbers = _positive(np.nan, 0.1)
    theta_xi: Numbers = _positive(0.2, 0.1, absent="eps")
    sigma_xi: Numbers = _positive(np.nan, 1.0)
    kappa_eps: Numbers = _positive(1.0, 0.1, "eps")
    theta_eps: Numbers = _positive(0.1, 0.1, "eps")
    sigma_eps: Numbers = _positive(0.5, 0.1, "eps")
    kappa_tilde: Numbers = _positive(3.0, 0.1, "tilde")
    theta_tilde: Numbers = _positive(np.nan, 0.001, "tilde")
    sigma_tilde: Numbers = _positive(0.1, 0.1, "tilde")
    Gamma_r: Numbers = _price_of_risk("r")
    Gamma_gamma: Numbers = _price_of_risk("gamma")
    Gamma_nu: Numbers = _price_of_risk("nu")
    Gamma_mu: Numbers = _price_of_risk("mu")
    Gamma_xi: Numbers = _price_of_risk("xi")
    Gamma_eps: Numbers = _price_of_risk("eps")
    Gamma_tilde: Numbers = _price_of_risk("tilde")
    Lambda: Numbers = parameter(default=5e-4, lower=0.0, scale=1e-3, free=False, when=lambda m: not m.stochastic_lambda)
    zeta: Numbers = parameter(default=10.0, lower=0.0, free=False)
    loss: Numbers = parameter(default=1.0, lower=0.0, upper=1.0, free=False)

    def infer_settings(self) -> dict[str, float | str | None]:
        one_nu = self.kappa_mu is None and self.theta_nu is not None
        markets = {period: market for market, period in _FIXED_PERIODS.items()}
        return {
            "spec": 222 if self.kappa_eps is not None else 211 if one_nu else 221,
            "fixed_period": _FIXED_PERIODS.get(str(self.market).lower()),
            "market": markets.get(self.fixed_period) if isinstance(self.fixed_period, int | float) else None,
            "stochastic_lambda": self.kappa_tilde is not None,
        }

    def check_settings(self) -> None:
        if self.market is None and self.fixed_period is None:
            raise InputError("interbank needs its swap conventions: `--set market=eur` or usd.")
        if self.market is not None:
            self.market = str(self.market).lower()
            self._choose("market", tuple(_FIXED_PERIODS))
        self._choose("fixed_period", (1.0, 0.5, 0.25) if self.market is None else (_FIXED_PERIODS[self.market],))
        super().check_settings()

    def factor_names(self) -> tuple[str, ...]:
        nu, xi = ("nu", "mu")[: self.spec // 10 % 10], ("xi", "eps")[: self.spec % 10]
        return ("r", "gamma", *nu, *xi, *(("Lambda", "tilde") if self.stochastic_lambda else ()))

    def _is_square_root(self, name: str) -> bool:
        return self.square_root_rate if name in ("r", "gamma") else name != "Lambda"

    def _dynamics(self, physical: bool) -> Dynamics:
        names = self.factor_names()
        n, unit = len(names), np.eye(len(names))
        tendency = {"r": "gamma", "nu": "mu", "xi": "eps", "Lambda": "tilde"}

        def of(stem: str) -> Array:
            """Each factor's parameter with this stem; zero where it has none."""
            values = (getattr(self, f"{stem}_{'lambda' if name == 'Lambda' else name}", None) for name in names)
            return jnp.stack([jnp.zeros(()) if value is None else value for value in values])

        gaps = unit - np.array([[tendency.get(row) == column for column in names] for row in names])
        speed, drift, volatility = of("kappa")[:, None] * gaps, of("kappa") * of("theta"), of("sigma") * unit
        if not self.square_root_rate:
            volatility = volatility.at[1, :2].set(self.sigma_gamma * jnp.stack([self.rho, jnp.sqrt(1 - self.rho**2)]))
        rooted = np.array([self._is_square_root(name) for name in names])
        if physical:
            premia = volatility * of("Gamma")
            speed, drift = speed - premia * rooted, drift + jnp.sum(premia * ~rooted, axis=1)
        return Dynamics(speed, drift, volatility, [i if rooted[i] else None for i in range(n)])

    def physical(self) -> Dynamics:
        return self._dynamics(physical=True)

    def risk_neutral(self) -> Dynamics:
        """The factors and, last, a panel bank's hazard in excess of Λ, which restarts from zero with each panel."""
        dynamics = self._dynamics(physical=False)
        excess, nu = np.eye(dynamics.size + 1)[-1], self._on("nu")
        speed = jnp.pad(dynamics.speed, (0, 1)) + self.kappa_lambda * np.outer(excess, excess)
        jumps = Jumps(excess / self.zeta, 0 * excess, excess[:, None] * nu.linear)
        volatility = jnp.pad(dynamics.volatility, ((0, 1), (0, 0)))
        return Dynamics(speed, jnp.pad(dynamics.drift, (0, 1)), volatility, dynamics.square_root, jumps)

    def _on(self, name: str) -> Loading:
        if name == "Lambda" and not self.stochastic_lambda:
            return Loading(self.Lambda, np.zeros(len(self.factor_names()) + 1))
        return Loading(0.0, np.array([name == factor for factor in (*self.factor_names(), "excess")]))

    def short_rate(self) -> Loading:
        return self._on("r") + self._on("Lambda")

    def credit(self) -> Credit:
        return Credit({"": self._on("Lambda") + self._on("excess")}, self.loss, rule=self.cds_rule)

    def interbank(self) -> TermRates:
        return TermRates(self.short_rate() + self._on("excess"), self._on("xi"), self._on("r"), self.fixed_period)

    def constraints(self) -> dict[str, Range]:
        ranges = {"sigma_xi": Range(lower=0.0, upper=_SHORT_OF_EDGE * highest_volatility(self.kappa_xi, _LONGEST_TERM))}
        ranges |= {f"kappa_{name}": Range(lower=0.0, upper=_FASTEST) for name in ("nu", "xi", "lambda")}
        for name in filter(self._is_square_root, self.factor_names()):
            # An explosive factor held at its floor would serve the filter as extra noise, and makes it chaotic.
            kappa, sigma = getattr(self, f"kappa_{name}"), getattr(self, f"sigma_{name}")
            ranges[f"Gamma_{name}"] = Range(upper=kappa / sigma, scale=1 / sigma)
        return ranges | ({"theta_gamma": Range(lower=0.0, scale=0.01)} if self.square_root_rate else {})

    def guess(self, sample: Sample) -> list[dict[str, float]]:
        rates, cds = sample.rates(), sample.of_kind("cds")
        level, volatility = max(rates.level(0.03, -1), 0.005), rates.volatility(0.01)
        volatility /= np.sqrt(level) if self.square_root_rate else 1.0
        # With κ_λ = 1, a long CDS spread is about ν/ζ, and a six-month rate's default spread about a fifth of that.
        nu = 10 * max(cds.level(5 * sample.of_kind(*_SPREADS).level(0.003, -1), -1), 0.001)
        start = {"theta_gamma": level, "sigma_r": volatility, "sigma_gamma": 3 * volatility}
        start |= {"theta_nu" if self.spec == 211 else "theta_mu": nu}
        if self.stochastic_lambda:
            start["theta_tilde"] = max(sample.of_kind("repospread").level(5e-4), 1e-4)
        # The likelihood has a peak for each order of the speeds of ν and ξ, so one start has each much the faster and
        # one has them alike. ξ matters to long spreads only near the edge for σ_ξ, which is about 2κ_ξ, or else if it
        # hardly reverts, as in the fourth start. Without μ, CDS hardly tell κ_ν from κ_λ, and there is a peak for each
        # order of those too.
        guesses, slow_nu = [], [(0.5, 8.0)] * (self.spec == 211)
        for kappa_nu, kappa_xi in ((2.0, 8.0), (16.0, 2.0), (4.0, 4.0), (16.0, 0.15), *slow_nu):
            sigma_xi = 1.7 * (kappa_xi if np.isnan(self.kappa_xi) else float(self.kappa_xi))
            speeds = {"kappa_nu": kappa_nu, "kappa_xi": kappa_xi}
            guesses.append(start | speeds | {"sigma_nu": np.sqrt(kappa_nu) / 2, "sigma_xi": sigma_xi})
        return guesses

    def inadmissible(self) -> str | None:
        edge = float(highest_volatility(self.kappa_xi, _LONGEST_TERM))
        if self.sigma_xi > edge:
            return (
                f"Forward six-month rates are infinite: with kappa_xi = {float(self.kappa_xi):g}, sigma_xi must be "
                f"below {edge:.4g}, and it is {float(self.sigma_xi):g}. Lower sigma_xi, or raise kappa_xi."
            )
        return (
            "Forward term rates may be infinite, as they are when sigma_nu, sigma_mu or sigma_eps is too high for its "
            "speed. Lower the volatility, or raise the speed."
        )

    def cautions(self, sample: Sample) -> list[str]:
        notes = []
        if not sample.of_kind("cds").instruments:
            notes.append(
                "Without CDS quotes, the split into default and non-default parts is weakly identified: it rests on "
                "the model's form and on kappa_lambda, which is best held (`--fix kappa_lambda=...`)."
            )
        if (sample.rates().values < 0).any():
            notes.append(
                "The panel has negative rates. The residual term multiplies the term rate, so where that is negative a "
                "positive xi narrows the spread, and the non-default part is not a liquidity premium."
            )
        if self.stochastic_lambda and not sample.of_kind("repospread").instruments:
            notes.append("Without repospread quotes, a stochastic Lambda can hardly be told from the short rate.")
        return notes


@jit
def highest_volatility(speed: Float[Array, ""], term: float | Float[Array, ""]) -> Float[Array, ""]:
    """The σ beyond which E[1 / E_t exp(−∫ξ)], with the integral over `term` years from t, is infinite for large t.

    The inner expectation loads on ξ by F = 2 / (κ + h coth(h·term/2)), with h = √(κ² + 2σ²), and E exp(F ξ) stays
    finite while F < 2κ/σ². So the edge solves σ² = κ (κ + h coth(h·term/2)), a map that contracts by a third or more.
    """

    def closer(variance: Array, _: None) -> tuple[Array, None]:
        h = jnp.sqrt(speed**2 + 2 * variance)
        return speed * (speed + h / jnp.tanh(h * term / 2)), None

    return jnp.sqrt(jax.lax.scan(closer, 4 * speed**2, length=30)[0])
