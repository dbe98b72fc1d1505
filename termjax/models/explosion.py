"""Where the nested transform of a square-root factor stops being finite."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float


@jax.jit
def highest_volatility(speed: Float[Array, ""], term: float | Float[Array, ""]) -> Float[Array, ""]:
    """The σ beyond which E[1 / E_t exp(−∫ξ)], with the integral over `term` years from t, is infinite for large t.

    The inner expectation loads on ξ by F = 2 / (κ + h coth(h·term/2)), with h = √(κ² + 2σ²), and E exp(F ξ) stays
    finite while F < 2κ/σ². So the edge solves σ² = κ (κ + h coth(h·term/2)), a map that contracts by a third or more.
    """

    def closer(variance: Array, _: None) -> tuple[Array, None]:
        h = jnp.sqrt(speed**2 + 2 * variance)
        return speed * (speed + h / jnp.tanh(h * term / 2)), None

    return jnp.sqrt(jax.lax.scan(closer, 4 * speed**2, length=30)[0])
