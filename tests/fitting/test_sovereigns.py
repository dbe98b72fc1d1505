"""Batches of real CDS. These run long enough to repay optimised code, unlike those of `test_credit`."""

import pytest

import termjax as tj
from experiments import credit as study
from termjax.models import Hazard

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("lognormal", [False, True])
def test_every_sovereign_converges(data_dir, lognormal):
    batch = tj.fit_many(Hazard(lognormal=lognormal), study.by_issuer("sovereigns_2003_2010"), curve=0.02)
    assert len(batch) == 15 and all(fit.converged and fit.errors.explained.mean() > 85 for fit in batch.values())
