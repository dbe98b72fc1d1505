"""The parts of the benchmarks that count, and so can be checked without timing anything."""

import jax
import jax.numpy as jnp
import numpy as np

from scripts.benchmarks import guides, kernels
from termjax.cli.main import _parser


def test_kernels_and_waits_are_counted_for_each_trip_of_a_loop():
    def counted(trips):
        def step(x, is_rough):
            return jax.lax.cond(is_rough, jnp.sort, jnp.sin, x), None

        looped = jax.jit(lambda x, rough: jax.lax.scan(step, x, rough)[0])
        return kernels.launches(looped.lower(np.ones(5), np.ones(trips, bool)).compile().as_text())

    few, some, many = map(counted, (10, 20, 30))
    assert (few.waits, many.waits) == (10, 30)
    assert many.kernels - some.kernels == some.kernels - few.kernels >= 10


def test_the_timed_commands_are_the_pages_own():
    page = "```sh\ntermjax fit cir 'a b.csv' \\\n    --out out > log\npython -c 1\ntermjax report out | head\n```\n"
    assert guides.commands_in(page) == [["fit", "cir", "a b.csv", "--out", "out"], ["report", "out"]]
    assert not guides.commands_in(f"<!-- skip -->\n{page}")
    assert all(_parser().parse_args(words).run for words in guides.commands_in(guides.OTHERS))
