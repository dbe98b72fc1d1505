"""Default intensities of one issuer or of several, beside a riskless curve that is known."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from termjax.dynamics.square_root import Roots
from termjax.errors import InputError, listing
from termjax.instruments import Instrument, is_risky
from termjax.instruments.spreads import USUAL_LOSS
from termjax.modelling import Credit, Dynamics, Loading, Model, Range, Sample, parameter
from termjax.modelling.capabilities import ANCHOR, LONG_RUN_HAZARD, Part
from termjax.modelling.entries import entries, filled
from termjax.modelling.files import build
from termjax.modelling.model import settings_of
from termjax.modelling.parameters import FLAGS, MOST_FACTORS, Estimates, Guess, choice, count_of
from termjax.models.hazard import starts
from termjax.models.hazard.sequence import sequence
from termjax.pytrees import Numbers
from termjax.tracing import is_plain, namespace

_USUAL_RATE = 0.03
_HIGHEST_MEAN, _FASTEST = 10.0, 50.0  # a year. A factor that dies within a week only stands in for pricing errors
_CALMEST = 0.01  # With no volatility to stop it, a factor of 1e-10 can explode to fit the longest tenor alone.
_ANCHORED_WITHIN = 0.1  # of the sample's mean
_MOST_AT_ONCE = 10  # factors that one filter estimates
_BY_FACTOR = "kappa", "theta", "sigma", "kappa_q"
_IN_STAGES = "Fit them in stages, with `termjax credit` or `termjax stages` (credit or fit_stages)"

# fmt: off
_ESTIMATES: Estimates = {
    "bank": (
        "termjax's fit to Barclays' CDS from 1Y to 10Y, daily from 2008 to 2015, on a flat 2%",
        {"kappa": [1.13, 0.922], "theta": [2.57e-5, 0.00352], "sigma": [0.149, 0.234], "kappa_q": [-0.591, 0.035],
         "flat_rate": 0.02},
    ),
    "lognormal": (
        "termjax's fit to Mexico's CDS at 1Y, 3Y and 5Y, monthly from 2003 to 2010, on a flat 2%",
        {"kappa": 0.439, "theta": -5.651, "sigma": 1.045, "kappa_q": 0.1997, "drift_q": -0.7721, "loss": 0.75,
         "flat_rate": 0.02},
    ),
}
# fmt: on


def _each(model: "Hazard") -> tuple[int]:
    return (model.common + model.factors * max(len(model.issuers), 1),)


def _long_run_hazard(model: Model) -> Array:
    """On average over the issuers."""
    assert isinstance(model, Hazard)
    credit = model.credit()
    return jnp.mean(jnp.stack([hazard(credit._argument(model.theta)) for hazard in credit.hazards.values()]))


class Hazard(Model):
    """The default intensity λ is a sum of independent square-root factors, and so is never negative,

        dxᵢ = kappa[i] (theta[i] − xᵢ) dt + sigma[i] √xᵢ dWᵢ.

    Under the risk-neutral measure each speed is kappa_q[i], of either sign, and kappa[i] × theta[i] is unchanged. With
    `own_mean` it is drift_q[i] instead, and a fit anchors each theta at its factor's mean over the sample. The two
    measures are then equivalent only if no factor can reach zero under either (Cheridito, Filipović and Kimmel 2007).
    That is the Feller condition, which is not imposed. With `lognormal`, as in Pan and Singleton (2008), the one factor
    is x = ln λ,

        dx = kappa (theta − x) dt + sigma dW,    and risk-neutrally    dx = (drift_q − kappa_q x) dt + sigma dW.

    With `common`, after Duffie and Gârleanu (2001), so many factors come first that all issuers share, and

        λⱼ = loading[j] × Σ weight[i] × common factor i + the sum of issuer j's own.

    λ is the risk-neutral intensity, and is independent of interest rates. Those are no part of the model: a fit takes
    them as its `curve`, and holds `flat_rate` at that rate, or at the last date's five-year yield.

    Normalisations: `loss` is held, since quotes tell little but its product with λ. Each kappa stays below 50 a year,
    and a square-root factor's sigma above 0.01. Beside loadings, sigma[0] and each `weight` are held, which sets the
    common factors' scale. A fit of one issuer reports its factors by ascending risk-neutral speed, unless the filter's
    likelihood is lower in that order.

    Settings:
        - factors: how many each issuer has of its own: by default from the length of the parameters, or two. With none,
          the common factors are an index's hazard, and its fit can be `given` to each issuer's.
        - lognormal: whether ln λ is one Gaussian factor.
        - own_mean: whether the physical mean is free of the risk-neutral drift, and anchored.
        - common: how many common factors there are.
        - issuers: their names, where there are several. A fit takes them from the panel.
    """

    name: ClassVar[str] = "hazard"
    default_initial: ClassVar[str] = "stationary"
    prices_options: ClassVar[bool] = False
    takes_curve: ClassVar[bool] = True
    iterates_first_date: ClassVar[bool] = True
    estimates: ClassVar = _ESTIMATES

    factors: int = choice(None, range(9))
    lognormal: bool = choice(None, FLAGS)
    own_mean: bool = choice(False, FLAGS, by_name=True, recent=True)
    common: int = choice(0, range(5), by_name=True, recent=True)
    issuers: tuple[str, ...] = eqx.field(default=(), static=True, kw_only=True, metadata={"recent": True})

    kappa: Numbers = parameter(lower=0.0, upper=_FASTEST, scale=0.1, shape=_each)
    theta: Numbers = parameter(shape=_each)
    sigma: Numbers = parameter(lower=0.0, scale=0.1, shape=_each)
    kappa_q: Numbers = parameter(scale=0.2, shape=_each)
    drift_q: Numbers = parameter(
        shape=lambda model: () if model.lognormal else _each(model),
        when=lambda model: model.lognormal or model.own_mean,
    )
    loss: Numbers = parameter(default=USUAL_LOSS, lower=0.0, upper=1.0, free=False)
    flat_rate: Numbers = parameter(scale=0.01, free=False)
    loading: Numbers = parameter(
        lower=0.0, shape=lambda model: (max(len(model.issuers), 1),), when=lambda model: model.common and model.factors
    )
    weight: Numbers = parameter(
        default=1.0,
        lower=0.0,
        free=False,
        shape=lambda model: (model.common,),
        when=lambda model: model.common and model.factors,
    )

    def __post_init__(self) -> None:
        self.common = int(self.common) if isinstance(self.common, bool) else self.common
        self._choose("common", self.__dataclass_fields__["common"].metadata["choices"])
        names = self.issuers.split(",") if isinstance(self.issuers, str) else self.issuers
        if not isinstance(names, list | tuple) or not all(isinstance(name, str) and name for name in names):
            raise InputError(f'hazard: issuers lists names, as in ["FORD", "GM"], not {self.issuers!r}.')
        self.issuers = tuple(dict.fromkeys(names))
        super().__post_init__()

    def infer_settings(self) -> dict[str, Any]:
        lognormal = self.drift_q is not None and not self.own_mean if self.lognormal is None else self.lognormal
        count = max(count_of(getattr(self, name), 0) for name in _BY_FACTOR)
        own = max(count - self.common, 0) // max(len(self.issuers), 1)
        return {"factors": own if count else 1 if lognormal else 2, "lognormal": lognormal}

    def check_settings(self) -> None:
        self._choose("factors", range(not self.common, 9))
        super().check_settings()
        if self.lognormal and self.factors != 1:
            raise InputError("hazard: a lognormal intensity has one factor. Leave out factors, or set it to 1.")
        if self.lognormal and self.common:
            raise InputError("hazard: a lognormal intensity has one factor, and so no common one. Leave out either.")
        if self.issuers and not (self.common and self.factors):
            raise InputError("hazard: several issuers need factors of their own, and common ones (`--set common=1`).")
        if (size := _each(self)[0]) > MOST_FACTORS:
            raise InputError(f"hazard: {size} factors are over the {MOST_FACTORS} of one model. Choose fewer issuers.")

    def factor_names(self) -> tuple[str, ...]:
        owners = [f"{issuer}:" for issuer in self.issuers] or [""]
        own = (f"{owner}hazard{i + 1}" for owner in owners for i in range(self.factors))
        return ("log_hazard",) if self.lognormal else (*(f"common{i + 1}" for i in range(self.common)), *own)

    def factor_groups(self) -> dict[str, str]:
        groups = ["common" if i < self.common else "own" for i in range(len(self.kappa))]
        return dict(zip(self.factor_names(), groups if self.common else self.factor_names(), strict=True))

    def physical(self) -> Dynamics:
        return Dynamics(
            self.kappa, self.kappa * self.theta, self.sigma, None if self.lognormal else range(len(self.kappa))
        )

    def risk_neutral(self) -> Dynamics:
        drift = self.kappa * self.theta if self.drift_q is None else self.drift_q
        return Dynamics(self.kappa_q, drift, self.sigma, None if self.lognormal else range(len(self.kappa)))

    def short_rate(self) -> Loading:
        return Loading(self.flat_rate, np.zeros(len(self.kappa)))

    def credit(self) -> Credit:
        names = self.issuers or ("",)
        weights: Array = np.ones((1, len(self.kappa)))
        if self.loading is not None:
            own = np.repeat(np.eye(len(names)), self.factors, axis=1)
            weights = jnp.hstack([self.loading[:, None] * self.weight, own])
        hazards = {name: Loading(0.0, weights[row]) for row, name in enumerate(names)}
        return Credit(hazards, self.loss, rule="interpolated", lognormal=self.lognormal)

    def typical_state(self) -> Float[Array, "n"]:
        return self.theta

    def first_law(self) -> tuple[Float[Array, "n"], Float[Array, "n n"]]:
        """The general solution's cost grows as the sixth power of the number of factors."""
        if not self.common:
            return super().first_law()
        return self.theta, jnp.diag(self.theta * self.sigma**2 / (2 * self.kappa))

    def constraints(self) -> dict[str, Range]:
        if self.lognormal:  # prices tell the risk-neutral drift at a usual hazard far better than either of its terms
            return {"theta": Range(centre=-4.0), "drift_q": Range(centre=-4 * jnp.sum(self.kappa_q), scale=0.2)}
        free = np.arange(len(self.kappa)) >= (self.loading is not None)
        return {
            "theta": Range(lower=0.0, upper=_HIGHEST_MEAN, scale=0.005),
            "sigma": Range(lower=_CALMEST, scale=0.1, free=free),
            "drift_q": Range(lower=0.0, scale=0.002),
        }

    def default_priors(self) -> dict[str, tuple[float, float]]:
        return {ANCHOR: (0.0, _ANCHORED_WITHIN)} if self.own_mean else {}

    def prior_targets(self) -> dict[str, Callable[[Model], Array]]:
        return {LONG_RUN_HAZARD: _long_run_hazard}

    def anchored(self) -> list[str]:
        return [f"theta[{i}]" for i in range(len(self.kappa))]

    def gaps_from(self, means: Float[Array, "n"]) -> Float[Array, "n"]:
        """A square-root factor's gap is over the two means' average, so it is bounded even if the factor dies."""
        return self.theta - means if self.lognormal else 2 * (self.theta - means) / (self.theta + means)

    def _with_settings(self, **settings: object) -> Self:
        """With no values but the loss rate and the curve."""
        return build(type(self), settings_of(self) | settings | {"loss": self.loss, "flat_rate": self.flat_rate})

    def for_instruments(self, instruments: Sequence[Instrument], earlier: Model | None) -> Self:
        if not any(map(is_risky, instruments)):
            raise InputError(f"hazard needs quotes with default risk, such as cds_5Y, not {listing(instruments, 6)}.")
        issuers, model = tuple(dict.fromkeys(one.issuer for one in instruments if one.issuer)), self
        if earlier is not None:
            model = self._after(earlier)
        if len(issuers) > 1 and not (model.common and model.factors):
            raise InputError(
                f"hazard is one issuer's, and these quotes are of {listing(issuers, 6)}. Fit each alone with `termjax "
                "batch` (fit_many), all together with `termjax credit` (credit), or choose one with `--instruments`."
            )
        if model.loading is None:
            return model
        if earlier is None and len(issuers) < 2:
            raise InputError(
                "One issuer's quotes cannot tell common factors from its own. Add other issuers, or fit an index with "
                "`--set factors=0` and pass that fit as `--given`."
            )
        if (count := model.factors * len(issuers) + model.common * (earlier is None)) > _MOST_AT_ONCE:
            raise InputError(f"These issuers have {count} factors, and one fit takes {_MOST_AT_ONCE}. {_IN_STAGES}.")
        named = issuers if len(issuers) > 1 else ()
        if set(named) == set(model.issuers):
            return model
        shared = (f"{name}[{i}]" for name in (*_BY_FACTOR, "drift_q") for i in range(model.common))
        known = entries(model)
        return filled(model._with_settings(issuers=named), {path: known.get(path, np.nan) for path in shared})

    def _after(self, earlier: Model) -> Self:
        """With the earlier stage's common factors, loss rate and values."""
        if not isinstance(earlier, Hazard) or earlier.factors:
            raise InputError(
                f"The given {earlier.name} fit has no riskless quotes, so it gives no curve. Give `--curve`. For its "
                "factors to be common ones, fit it as hazard with `--set common=2 --set factors=0`."
            )
        if is_plain(self.loss, earlier.loss) and float(self.loss) not in (USUAL_LOSS, float(earlier.loss)):
            raise InputError(f"The earlier stage holds the loss rate at {float(earlier.loss):g}. Set it in that fit.")
        if self.own_mean and not earlier.own_mean:
            raise InputError("The earlier stage has no mean of its own. Fit it too with `--set own_mean=true`.")
        own = {"factors": self.factors or 2, "common": earlier.common, "own_mean": earlier.own_mean}
        model = self if own.items() <= settings_of(self).items() else self._with_settings(**own)
        return filled(model, entries(earlier), replace=True)

    def sequence(
        self, instruments: Sequence[Instrument], earlier: Model | None, until: str | None, joint: bool
    ) -> list[list[Part]]:
        if not self.common and not isinstance(earlier, Hazard):
            raise InputError("hazard has stages only with common factors. Give `--set common=2`, or run a batch.")
        index = None if isinstance(earlier, Hazard) else self._with_settings(factors=0, issuers=())
        return sequence(index, self._with_settings(issuers=()), instruments, earlier, until, joint)

    def issuer_sectors(self) -> dict[str, str]:
        return {}

    def with_sectors(self, sectors: Mapping[str, str]) -> Self:
        raise InputError("hazard has no sector factors. Leave out the sectors, or use common-factors.")

    def guess(self, sample: Sample) -> list[Guess]:
        loss, rate = (
            float(own) if is_plain(own) and np.isfinite(own) else usual
            for own, usual in ((self.loss, USUAL_LOSS), (self.flat_rate, _USUAL_RATE))
        )
        hazards = starts.rough_hazards(sample, loss, rate)
        if self.lognormal:
            return starts.of_logarithm(hazards)
        found = starts.of_roots(hazards, len(self.kappa)) if self.loading is None else self._guess_in_parts(hazards)
        return [{name: start[name] for name in start if getattr(self, name) is not None} for start in found]

    def _guess_in_parts(self, hazards: Sample) -> list[starts.Start]:
        """Without an earlier stage, the common factors start with half of the usual issuer's hazard."""
        owned = [starts.of_issuer(hazards, name) for name in self.issuers] or [hazards]
        if hazards.known:
            drift = np.multiply(self.kappa, self.theta) if self.drift_q is None else self.drift_q
            common = Roots(*(np.asarray(part)[: self.common] for part in (self.kappa_q, drift, self.sigma)))
            paths = np.column_stack(list(hazards.known.values()))
            loadings, left = zip(*(starts.beside(own, common, paths) for own in owned), strict=True)
        else:
            loadings = tuple(own.level(1.0) / hazards.level(1.0) for own in owned)
            left = tuple(dataclasses.replace(own, values=own.values / 2) for own in owned)
        shared = starts.of_roots(dataclasses.replace(hazards, values=hazards.values / 2), self.common)
        return [
            {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
            | {"loading": np.array(loadings)}
            for parts in zip(shared, *(starts.of_roots(own, self.factors) for own in left), strict=True)
        ]

    def filter_for(self, asked: str) -> str:
        """A spread can triple between two dates, and one update from sigma points would then miss it by far."""
        return "logarithmic" if self.lognormal and asked in ("unscented", "iterated") else asked

    def at_speeds(self, kappa: np.ndarray) -> Self:
        theta = np.multiply(self.kappa, self.theta) / kappa if self.drift_q is None else self.theta
        moved: dict[str, Any] = {"kappa": kappa, "theta": theta}
        return dataclasses.replace(self, **moved)

    def normalised(self) -> Self:
        if self.issuers or self.lognormal:
            return self
        held = np.arange(self.common if self.factors else 0)
        order = (xp := namespace(self)).argsort(xp.asarray(self.kappa_q)[len(held) :], stable=True)
        order, names = xp.concatenate([held, len(held) + order]), [*_BY_FACTOR, *["drift_q"] * self.own_mean]
        ordered: dict[str, Any] = {name: xp.asarray(getattr(self, name))[order] for name in names}
        return dataclasses.replace(self, **ordered)

    def cautions(self, sample: Sample) -> list[str]:
        notes = [
            f"Hazards and default probabilities rest on a loss rate of {float(self.loss):.0%}, and move about "
            "inversely with it. Senior CDS are quoted at 60%, subordinated ones at 80% and emerging sovereigns at 75%."
        ]
        risky = sample.where(is_risky).instruments
        if risky and all(series.traits.tenor for series in risky) and len({series.years for series in risky}) == 1:
            notes.append(
                f"Quotes of one tenor tell the risk-neutral probability of default within it, {risky[0].tenor}. They "
                "cannot tell the slope of the curve, and so neither other horizons, today's hazard nor the risk "
                "premium. Those rest on the risk-neutral drift that is held or weakly estimated. Add tenors for them."
            )
        if self.own_mean and not self.lognormal:
            least = np.minimum(np.multiply(self.kappa, self.theta), self.drift_q)
            if (2 * least < np.square(self.sigma)).any():
                notes.append(
                    "A factor can reach zero, where the two measures give it different drifts, so they are not "
                    "equivalent. Prices are not affected. Read the physical dynamics as a forecast, and the premium "
                    "as prices less that forecast."
                )
        return notes
