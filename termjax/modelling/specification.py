"""The methods that a model's author writes."""

import abc
import functools

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from termjax.dynamics.law import Dynamics
from termjax.dynamics.moments import stationary_distribution
from termjax.modelling.capabilities import Leveraged, Meets
from termjax.modelling.parameters import Guess, Range
from termjax.modelling.sample import Sample
from termjax.pricing.curves.affine import Affine
from termjax.pricing.curves.base import Curves
from termjax.pricing.curves.firm import FirstPassage
from termjax.pricing.curves.lognormal import Lognormal
from termjax.pricing.curves.stepped import Scheduled
from termjax.pricing.measurement import Loading
from termjax.pricing.rates import Credit, Discount, Indexation, TermRates, Times, plain_years
from termjax.pricing.solver import Solver
from termjax.pytrees import with_numbers


class Specification(eqx.Module):
    """A model's equations, and where its estimation starts. Only the first three methods are needed."""

    # Set by `solved_by`. It rides on the model so that it reaches every price, and every compilation's key.
    _solver: Solver | None = eqx.field(default=None, static=True, kw_only=True, repr=False)

    __repr__ = with_numbers

    @abc.abstractmethod
    def physical(self) -> Dynamics:
        """The dynamics under the physical measure, by which the factors move from date to date."""

    @abc.abstractmethod
    def risk_neutral(self) -> Dynamics:
        """The dynamics under the risk-neutral measure, under which prices are expectations."""

    @abc.abstractmethod
    def short_rate(self) -> Loading:
        """The rate at which cash flows without default risk are discounted."""

    def credit(self) -> Credit | None:
        """Default risk, if the model has it."""
        return None

    def interbank(self) -> TermRates | None:
        """Unsecured term rates, if the model has them."""
        return None

    def indexation(self) -> Indexation | None:
        """Inflation and indexed bonds, if the model has them."""
        return None

    def factor_names(self) -> tuple[str, ...]:
        """The factors, in the order of the state. Stages are matched by these names."""
        return tuple(f"x{i + 1}" for i in range(jax.eval_shape(self.physical).size))

    def discount(self, times: Times) -> Discount:
        """The riskless discount factors, as a function of the state.

        A model that the transform cannot price overrides this, and its riskless yields and forward rates follow. The
        returned function runs inside the filter's loop, so do all that does not depend on the state before it.

        Args:
            times: years, as plain numbers that JAX is not tracing.

        Returns:
            A function from a state to the discount factors, in the shape of `times`.

        Raises:
            InputError: when a time is negative, not finite or traced.
        """
        years = plain_years(times)
        riskless = Affine(
            self.risk_neutral(), self.physical(), len(self.factor_names()), self.short_rate(), self._solver
        )
        prices = self._curves(riskless).discounts(years.ravel())
        return functools.wraps(prices)(lambda *state, **inputs: prices(*state, **inputs).reshape(years.shape))

    def _curves(self, affine: Curves) -> Curves:
        """The family of curves that prices it, around the affine ones of its dynamics and rates."""
        if isinstance(self, Leveraged):
            return FirstPassage.around(affine, firm=self.to_firm)
        if isinstance(self, Meets):
            return Scheduled.around(affine, stepping=self.stepping())
        return Lognormal.around(affine) if affine.credit and affine.credit.lognormal else affine

    def expected_short_rate(self, mean: Float[Array, "n"], covariance: Float[Array, "n n"]) -> Float[Array, ""]:
        """The mean of the rate that is paid, for an uncertain state. Override it along with `discount`.

        Args:
            mean: the state's, of shape (n,).
            covariance: the state's, of shape (n, n).

        Returns:
            A scalar, in decimals.
        """
        return self.short_rate().expected(mean, covariance)

    def constraints(self) -> dict[str, Range]:
        """Ranges that replace the declared ones, by parameter.

        They may depend on other parameters, whose own ranges may depend on a third set, but no deeper.
        """
        return {}

    def guess(self, sample: Sample) -> list[Guess]:
        """Starting values from the data. A fit tries each set and keeps the best.

        Args:
            sample: the quotes that are to be fitted, with summaries of them.

        Returns:
            A list of sets of values, each a dict by parameter. A set may hold `noise`, a mapping from instruments'
            names to the starts of their measurement errors' deviations. Otherwise it has the first set's.
        """
        return [{}]

    def typical_state(self) -> Float[Array, "n"]:
        """Where a simulation starts by default: the stationary mean, or zero where there is none."""
        return jnp.nan_to_num(stationary_distribution(self.physical())[0])
