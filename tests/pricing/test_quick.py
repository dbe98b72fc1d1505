"""Plain numbers take a route of their own to a price. `test_reference` checks its values."""

import jax
import numpy as np
import pytest

import termjax as tj

pytestmark = pytest.mark.usefixtures("unoptimised")
CASES = {
    "gaussian": (tj.models.Cascade.published("rates"), [0.01, 0.03, 0.05], "swap libor zero forward"),
    "square roots": (tj.models.CIR(kappa=0.4, theta=0.04, sigma=0.1), [0.03], "par ois"),
    "credit": (tj.models.Cascade.published("one-factor/financial-BBB"), [0.01, 0.03, 0.05, 0.004], "IBM:cds"),
}


@pytest.mark.parametrize("case", CASES)
def test_another_tenor_compiles_nothing_and_has_the_price_that_jit_gives(case, compilations):
    model, state, kinds = CASES[case]
    for kind in kinds.split():
        tj.price(model, f"{kind}_5Y", state)
    names = [f"{kind}_{tenor}" for kind in kinds.split() for tenor in ("7Y", "13M", "30Y")]
    with compilations() as seen:
        found = [tj.price(model, name, state).item() for name in names]
    assert not seen
    np.testing.assert_allclose(found, jax.jit(lambda at: tj.price(model, names, at))(np.array(state)), rtol=1e-10)
