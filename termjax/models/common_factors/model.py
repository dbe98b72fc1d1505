"""The model of Elizalde (2005): credit spreads that load on rate, common, sector and own factors."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from termjax.errors import InputError, listing, warn
from termjax.instruments import Bond, Instrument, is_risky
from termjax.modelling import Credit, Dynamics, Loading, Model, Range, Sample, parameter, setting
from termjax.modelling.capabilities import Part
from termjax.modelling.entries import entries, filled
from termjax.modelling.model import settings_of
from termjax.modelling.parameters import FLAGS, MOST_FACTORS, choice
from termjax.models.common_factors import layout as layouts
from termjax.models.common_factors.layout import COLUMNS, Layout, own_factor
from termjax.models.common_factors.published import COMMON_FACTORS
from termjax.models.common_factors.sequence import sequence
from termjax.models.common_factors.starts import starts
from termjax.models.optional_rates import OptionalRates
from termjax.pricing.rates import CDS_RULES
from termjax.pytrees import Numbers
from termjax.tracing import is_plain, namespace

_KAPPA, _THETA, _SIGMA, _XI, _GAMMA = range(5)
_NO_REVERSION = 1e-4
_FASTEST_OWN = 10.0
_USUAL_RATE = 0.03


class CommonFactors(OptionalRates):
    """Independent Vasicek factors, some of which sum to the short rate, and one spread for each issuer.

        dXᵢ = κᵢ (θᵢ − Xᵢ) dt + σᵢ dWᵢ,    r = Σ rate factors,    sⱼ = Σᵢ aᵢⱼ Xᵢ

    The price of risk is ξᵢ + γᵢ Xᵢ, so the risk-neutral speed is κ + γσ, of either sign. The hazard is the spread over
    the loss rate. A fit takes its issuers from the panel, and adds the next stage to the fit that it is given: the
    rate factors, then `common`, then a factor for each sector, then `own_ISSUER`. On a known curve there are no rate
    factors, and `flat_rate` is held at the curve's rate, or at the last date's five-year yield.

    Held by default: θ = 0 in all rate factors but the first, since only their sum is identified; σ = 0.08 in the
    common and sector factors; a loading of one on an own factor; the loss rate; and ξ = γ = 0 in the credit factors
    when all credit quotes have one maturity. A common or sector factor's sign makes its loadings sum to more than zero.
    An own factor's risk-neutral speed is at most 10.

    Forms of the parameters:
        - factors: `[{"name": "level", "kappa": ..., "theta": ..., "sigma": ..., "xi": ..., "gamma": ...}, ...]`, in the
          order of the state. The attribute is an array with one row a factor.
        - loadings: `{"FORD": {"level": -1.1, "common": 0.04}, ...}`. The attribute is a vector of these numbers.

    Settings:
        - rate_factors: their names, or how many: by default `level` and `slope`.
        - sectors: each issuer's sector, for those that have one.
        - single_factor: whether spreads leave out the rate factors, as in the paper's equation (9).
        - stage: "common", "sector" or "own", to estimate at once every factor up to it that the earlier fit lacks.
        - cds_rule: "quarterly" sums both legs of a CDS at the premium dates; "accrual" integrates the protection leg
          and the premium accrued at default.
        - names, loads: the factors' names, and those on which each issuer loads. `factors` and `loadings` set them.
        - one_maturity: whether all credit quotes have one maturity. A fit takes it from the panel.
        - known_curve: whether riskless rates are known. A fit's `curve` sets it, and so does passing `flat_rate`.
    """

    name: ClassVar[str] = "common-factors"
    default_noise: ClassVar[str] = "issuer"
    estimates: ClassVar = COMMON_FACTORS

    rate_factors: Any = setting(None)
    sectors: Any = setting(None)
    single_factor: bool = choice(None, FLAGS)
    stage: str | None = choice(None, (None, *layouts.STAGES))
    cds_rule: str = choice("quarterly", CDS_RULES)
    # The structure of `factors` and `loadings`, and what the panel allows to be estimated.
    names: Any = setting(None)
    loads: Any = setting(None)
    one_maturity: bool = choice(False, FLAGS)

    factors: Any = parameter(shape=lambda m: (len(m.names), len(COLUMNS)))
    loadings: Any = parameter(shape=lambda m: (len(m.pairs),), when=lambda m: m.loads)
    loss: Numbers = parameter(
        default=0.6, lower=0.0, upper=1.0, free=False, when=lambda m: m.loads or m.loss is not None
    )
    flat_rate: Numbers = parameter(scale=0.01, free=False, when=lambda m: m.known_curve)

    def __post_init__(self) -> None:
        names, rates, loads = self.names, self.rate_factors, dict(self.loads or ())
        if isinstance(self.factors, int):  # as in the other models, it counts the rate factors
            rates, self.factors = self.factors, None
        elif isinstance(self.factors, list | tuple) and any(isinstance(one, Mapping) for one in self.factors):
            names, self.factors = layouts.read_factors(self.factors)
        if isinstance(self.loadings, Mapping):
            loads, values = layouts.read_loadings(self.loadings)
            self.loadings = values or None
        if rates is None:
            rates = 2 if names is None else [name for name in names if name in layouts.rate_names(len(names))]
        if isinstance(rates, str | list | tuple):
            rates = tuple(part.strip() for part in rates.split(",")) if isinstance(rates, str) else tuple(rates)
            layout = Layout(rates if names is None else tuple(names), rates, loads)
        else:
            self.rate_factors = rates
            self._choose("rate_factors", range(1, MOST_FACTORS + 1))
            layout = layouts.with_rate_count(Layout(tuple(names or ()), (), loads), self.rate_factors)
        self.known_curve = self.known_curve or self.flat_rate is not None
        if self.known_curve and self.factors is None and self.loadings is None:
            layout = layouts.without_rates(layout)
        if self.known_curve and layout.rates:
            raise InputError(f"common-factors has no rate factors on a known curve. Leave out {listing(layout.rates)}.")
        if not self.known_curve and not layout.rates:
            raise InputError('common-factors needs at least one rate factor, as in "rate_factors": ["level"].')
        if self.single_factor and self.loadings is None:
            loads = {i: tuple(name for name in own if name not in layout.rates) for i, own in layout.loads.items()}
            layout = layout._replace(loads=loads)
        layout.check()
        self.names, self.rate_factors = layout.names, layout.rates
        self.loads = tuple((issuer, tuple(own)) for issuer, own in layout.loads.items())
        self.sectors = layouts.read_sectors(self.sectors)
        super().__post_init__()

    def infer_settings(self) -> dict[str, Any]:
        return {"single_factor": bool(self.loads) and not any(name in self.rate_factors for _, name in self.pairs)}

    def check_settings(self) -> None:
        super().check_settings()
        if self.single_factor and any(name in self.rate_factors for _, name in self.pairs):
            raise InputError("common-factors: with single_factor, no issuer may load on a rate factor.")
        if len(self.names) > MOST_FACTORS:
            raise InputError(
                f"common-factors: {len(self.names)} factors are more than the {MOST_FACTORS} that one fit can take. "
                "Fit the issuers one at a time, with `termjax stages` (fit_stages in Python)."
            )

    @property
    def layout(self) -> Layout:
        return Layout(self.names, self.rate_factors, dict(self.loads))

    @property
    def pairs(self) -> list[tuple[str, str]]:
        """The issuer and the factor of each loading."""
        return [(issuer, name) for issuer, own in self.loads for name in own]

    @property
    def prices_of_risk(self) -> tuple[str, ...]:  # type: ignore[override]
        return tuple(f"factors.{name}.{column}" for name in self.names for column in ("xi", "gamma"))

    def factor_names(self) -> tuple[str, ...]:
        return self.names

    def factor_groups(self) -> dict[str, str]:
        """Whether each factor is among the "rates", or is "common", a "sector"'s or an issuer's "own"."""
        return {name: self.layout.group_of(name) for name in self.names}

    def entry_names(self) -> list[str]:
        return [
            *(f"factors.{name}.{column}" for name in self.names for column in COLUMNS),
            *(f"loadings.{issuer}.{name}" for issuer, name in self.pairs),
            *([] if self.loss is None else ["loss"]),
            *(["flat_rate"] if self.known_curve else []),
        ]

    def to_parameters(self) -> dict[str, Any]:
        rows = zip(self.names, np.asarray(self.factors).tolist(), strict=True)
        values = iter(np.asarray(self.loadings).tolist() if self.loads else ())
        stated = {
            "sectors": dict(self.sectors),
            "single_factor": self.single_factor,
            "stage": self.stage,
            "cds_rule": self.cds_rule != "quarterly" and self.cds_rule,
            "one_maturity": self.one_maturity,
        }
        return {
            "rate_factors": list(self.rate_factors),
            **{key: value for key, value in stated.items() if value},
            "factors": [{"name": name, **dict(zip(COLUMNS, row, strict=True))} for name, row in rows],
            "loadings": {issuer: {name: next(values) for name in own} for issuer, own in self.loads},
            **({} if self.loss is None else {"loss": float(self.loss)}),
            **({"flat_rate": float(self.flat_rate)} if self.known_curve else {}),
        }

    def typical_state(self) -> Float[Array, "n"]:
        return jnp.where(self.factors[:, _KAPPA] > _NO_REVERSION, self.factors[:, _THETA], 0.0)

    def physical(self) -> Dynamics:
        kappa, theta, sigma, _, _ = self.factors.T
        return Dynamics(kappa, kappa * theta, sigma)

    def risk_neutral(self) -> Dynamics:
        kappa, theta, sigma, xi, gamma = self.factors.T
        return Dynamics(kappa + gamma * sigma, kappa * theta - xi * sigma, sigma)

    def short_rate(self) -> Loading:
        return Loading(self.flat_rate if self.known_curve else 0.0, np.isin(self.names, self.rate_factors))

    def credit(self) -> Credit | None:
        if not self.loads:
            return None
        places = {pair: place for place, pair in enumerate(self.pairs)}
        index = np.array([[places.get((issuer, name), -1) for name in self.names] for issuer, _ in self.loads])
        rows = jnp.unstack(jnp.append(self.loadings / self.loss, 0.0)[index])
        hazards = {issuer: Loading(0.0, row) for (issuer, _), row in zip(self.loads, rows, strict=True)}
        return Credit(hazards, self.loss, rule=self.cds_rule, from_spread=True)

    def constraints(self) -> dict[str, Range]:
        kappa, theta, sigma, _, _ = self.factors.T
        layout = self.layout
        is_rate, is_shared = np.isin(self.names, self.rate_factors), np.isin(self.names, layout.shared())
        free = np.ones((len(self.names), len(COLUMNS)), bool)
        free[:, _THETA] = ~np.isin(self.names, self.rate_factors[1:])
        free[:, _SIGMA] = ~is_shared
        free[:, _XI] = free[:, _GAMMA] = is_rate | (not self.one_maturity)
        # Prices pin down κθ − ξσ and κ + γσ far better than their terms, so ξ and γ are searched through those.
        size, none = np.where(is_shared, 1.0, 0.1), np.zeros(len(self.names))
        # An own factor that reverts ever faster becomes a shift in all prices, which a likelihood can chase for ever.
        capped = ~is_rate & ~is_shared & (not self.one_maturity)
        fastest = jnp.where(capped, (_FASTEST_OWN - kappa) / sigma, np.inf)
        speed = np.where(capped, _FASTEST_OWN, 0.5)
        # Adding to one rate factor what is taken from another is a shallow valley, which wide scales keep straight.
        drift = np.where(is_rate, 2.0, size / 5)
        # As κ nears zero only κθ matters, so θ is then searched through it.
        level = np.where(is_rate, 2.0, size) * (1 + 0.1 / (kappa + 1e-30))
        factors = Range(
            lower=np.array([0.0, -np.inf, 0.0, -np.inf, -np.inf]),
            upper=jnp.stack([*[none + np.inf] * 4, fastest], axis=1),
            scale=jnp.stack([none + 0.1, level, size / 10, drift / sigma, speed / sigma], axis=1),
            centre=jnp.stack([none, none, none, kappa * theta / sigma, -kappa / sigma], axis=1),
            free=free,
        )
        # Scaling a factor, or adding a rate factor to it, moves all its loadings along a straight and shallow valley.
        # Scales well above the loadings' sizes keep the search linear in them, and so keep that valley straight.
        loadings = Range(
            scale=np.array([10.0 if name in self.rate_factors else 2.0 for _, name in self.pairs]),
            free=np.array([not layout.is_own(name) for _, name in self.pairs], bool),
        )
        return {"factors": factors, "loadings": loadings}

    def _laid_out(self, layout: Layout, **settings: Any) -> Self:
        """A model of this layout that has no values yet."""
        structure: dict[str, Any] = {"names": layout.names, "rate_factors": layout.rates, "loads": layout.loads}
        return type(self)(**settings_of(self) | structure | settings)

    def on_known_curve(self) -> Self:
        model = self._laid_out(self.layout, known_curve=True, loss=self.loss)
        return filled(model, entries(self), replace=True)

    def for_instruments(self, instruments: Sequence[Instrument], earlier: Model | None) -> Self:
        before = earlier if isinstance(earlier, CommonFactors) else None
        sectors = dict(self.sectors or (before.sectors if before else ()))
        single = self.single_factor or bool(before and before.single_factor)
        layout = layouts.grown(self.layout, before.layout if before else None, instruments, self.stage, sectors, single)
        maturities = {(one.kind, one.tenor) for one in instruments if is_risky(one)}
        settings = {"stage": None, "sectors": sectors, "single_factor": None if layout.loads else single}
        model = self._laid_out(layout, one_maturity=len(maturities) == 1, **settings)
        losses = (self.loss, before.loss) if before and before.loads and self.loss is not None else ()
        if before and losses and is_plain(losses) and float(self.loss) != float(before.loss):
            raise InputError(f"The earlier stage holds the loss rate at {float(before.loss):g}. Set it in that fit.")
        return filled(model, entries(self) | (entries(before) if before else {}), replace=True)

    def sequence(
        self, instruments: Sequence[Instrument], earlier: Model | None, until: str | None, joint: bool
    ) -> list[list[Part]]:
        if earlier is not None and not isinstance(earlier, CommonFactors):
            raise InputError(f"The stages cannot go on from a {earlier.name} fit. Fit common-factors to the rates.")
        bare, sectors = Layout(self.rate_factors, self.rate_factors, {}), self.sectors or (earlier and earlier.sectors)

        def at_stage(stage: str | None) -> Model:
            # Only from the sector stage on, so that a change of sectors does not make a saved earlier fit stale.
            named = sectors if stage in ("sector", "own") else None
            return self._laid_out(bare, stage=stage, sectors=named, loss=self.loss, one_maturity=False)

        layout = earlier.layout if earlier and earlier.loads else self.layout
        plan = sequence(at_stage, layout, dict(sectors or ()), instruments, earlier, until, joint)
        if unused := sorted(set(dict(self.sectors)) - {one.issuer for one in instruments}):
            warn(f"The sectors name issuers that have no quotes: {listing(unused)}.")
        return plan

    def issuer_sectors(self) -> dict[str, str]:
        return dict(self.sectors)

    def with_sectors(self, sectors: Mapping[str, Any]) -> Self:
        return filled(self._laid_out(self.layout, sectors=sectors), entries(self), replace=True)

    def anonymous(self, instruments: tuple[Instrument, ...]) -> tuple[Self, tuple[Instrument, ...]]:
        issuers = {issuer: str(number) for number, (issuer, _) in enumerate(self.loads)}
        names = {
            name: own_factor(f"x{i}") if self.layout.is_own(name) else f"x{i}" for i, name in enumerate(self.names)
        }

        def renamed(factors: tuple[str, ...]) -> tuple[str, ...]:
            return tuple(names[name] for name in factors)

        def plain(number: int, one: Instrument) -> Instrument:
            if isinstance(one, Bond):  # its terms reach pricing as data, by date
                one = Bond(str(number), 0.0, "2000-01-01", issuer=one.issuer, recovery=one.recovery, kind=one.kind)
            return dataclasses.replace(one, issuer=issuers[one.issuer]) if one.issuer in issuers else one

        if any(type(one) not in (Instrument, Bond) for one in instruments):  # its own pricing may use the names
            return self, instruments
        loads = {issuers[issuer]: renamed(own) for issuer, own in self.loads}
        layout = Layout(renamed(self.names), renamed(self.rate_factors), loads)
        shell = self._laid_out(layout, sectors=None, loss=self.loss, _solver=self._solver)
        model = jax.tree.unflatten(jax.tree.structure(shell), jax.tree.leaves(self))
        return model, tuple(plain(number, one) for number, one in enumerate(instruments))

    def guess(self, sample: Sample) -> list[dict[str, Any]]:
        loadings = dict(zip(self.pairs, np.asarray(self.loadings) if self.loads else (), strict=True))
        rate = float(np.nan_to_num(self.flat_rate, nan=_USUAL_RATE)) if self.known_curve else None
        return [
            {"factors": factors, "noise": noises}
            | ({"loadings": [found[pair] for pair in self.pairs]} if self.loads else {})
            for factors, found, noises in starts(self.layout, np.asarray(self.factors), loadings, sample, rate)
        ]

    def normalised(self) -> Self:
        factors = (xp := namespace(self)).asarray(self.factors)
        if not self.loads:
            # The slowest factor under the risk-neutral measure is the level. Shifting X by c moves ξ by −γc.
            rows = np.array([self.names.index(name) for name in self.rate_factors])
            order = xp.argsort(self._risk_neutral_speeds()[rows], stable=True)[np.argsort(rows)]
            kappa, theta, sigma, xi, gamma = factors[rows][order].T
            xi -= gamma * (factors[:, _THETA] - theta)
            return dataclasses.replace(self, factors=xp.stack([kappa, factors[:, _THETA], sigma, xi, gamma], axis=1))
        loadings, shared = xp.asarray(self.loadings), self.layout.shared()
        # Only the last stage's factors: the earlier ones are held, with the signs that they were given then.
        latest = [name for name in shared if name not in self.layout.common()] or shared
        turnable = np.isin(self.names, latest) & (len(shared) + len(self.rate_factors) == len(self.names))
        on = np.array([self.names.index(factor) for _, factor in self.pairs])
        signs = xp.where(turnable & (loadings @ np.eye(len(self.names))[on] < 0), -1.0, 1.0)
        odd = np.isin(np.arange(len(COLUMNS)), [_THETA, _XI])
        return dataclasses.replace(
            self, factors=factors * xp.where(odd, signs[:, None], 1.0), loadings=loadings * signs[on]
        )

    def _risk_neutral_speeds(self) -> Any:
        kappa, _, sigma, _, gamma = namespace(self).asarray(self.factors).T
        return kappa + gamma * sigma

    def _explosive(self, beyond: float) -> str:
        speeds = zip(self.names, self._risk_neutral_speeds(), strict=True)
        return listing(f"{name} ({speed:.3g})" for name, speed in speeds if speed < beyond)

    def inadmissible(self) -> str | None:
        explosive = self._explosive(0.0)
        if not explosive:
            return None
        return f"Long prices overflow, since the risk-neutral speed κ + γσ is negative for {explosive}."

    def cautions(self, sample: Sample) -> list[str]:
        notes = []
        if self.one_maturity:
            notes.append(
                "Credit quotes of one maturity cannot tell a factor's prices of risk from its level and its loadings, "
                "so xi and gamma of the credit factors are held by default. Add tenors to estimate them. Nor does one "
                "maturity fix the instantaneous spread, which may be far from plausible: read the shares of the quotes."
            )
        if self.one_maturity and not self.single_factor and len(self.names) == len(self.rate_factors) + 1:
            notes.append(
                "With one maturity, the common factor can absorb any multiple of the rate factors, so their two parts "
                "of a spread may be large and cancel. Read their sum, or fit with single_factor=true."
            )
        rows = zip(self.names, np.asarray(self.factors), strict=True)
        if walks := [f"{name} ({row[_KAPPA] * row[_THETA]:.3g})" for name, row in rows if row[_KAPPA] <= _NO_REVERSION]:
            notes.append(f"With no mean reversion, theta means nothing, and only the drift κθ does: {listing(walks)}.")
        if explosive := self._explosive(-0.1):
            notes.append(
                f"Explosive under the risk-neutral measure: {explosive}. Do not price beyond these maturities."
            )
        return notes
