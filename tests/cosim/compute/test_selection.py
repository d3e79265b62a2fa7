import sys

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from cosim.compute.arrays import zeros
from cosim.compute.selection import bind_top_k
from cosim.compute.streams import Stream
from cosim.compute.ties import new_ties
from helpers import in_subprocess


@settings(max_examples=200)
@given(
    replications=st.sampled_from([1, 3, 16, 37]),
    terminals=st.integers(1, 200),
    k=st.integers(1, 60),
    distinct=st.sampled_from([1, 3, 10**9]),
    seed=st.integers(0, 1000),
)
def test_top_k_matches_a_sort_by_priority_and_then_age(replications, terminals, k, distinct, seed):
    rng = np.random.default_rng(seed)
    priority, picked = zeros(replications, terminals), zeros(replications, terminals, dtype=bool)
    budget = np.full(replications, k)
    ages = np.asfortranarray(rng.random(priority.shape).argsort(axis=1), float)
    select = bind_top_k(priority, k, budget, new_ties(np.zeros(1, int), Stream(seed), ages), picked)
    for scale in (1, 1, 1.1, 100, -1, -1, 0.01, 0, 1e299):  # the selection remembers the last cut
        values = scale * rng.integers(distinct, size=priority.shape).astype(float)
        values[rng.random(values.shape) < 0.1] = rng.choice([-np.inf, np.inf, np.nan])
        priority[:] = values
        budget[:] = rng.integers(k + 2, size=replications) if scale < 1 else k
        select()
        rank = np.argsort(np.lexsort((-ages, -values), axis=1), axis=1)
        expected = rank < np.minimum(budget, k)[:, None]
        np.testing.assert_array_equal(picked, expected & (values > -np.inf))


def test_ties_at_zero_end_when_denormals_are_flushed():
    program = (
        "import torch, cosim; torch.set_flush_denormal(True)\n"
        "plants = [{'kind': 'wiener', 'count': 40}]\n"
        "channel = {'kind': 'bernoulli', 'subchannels': 30}\n"
        "table = {'plants': plants, 'channel': channel, 'schedulers': ['uoi'], 'replications': 8}\n"
        "print(cosim.run(table, {'slots': 50}, workers=1)[0].metrics['mse'].mean)"
    )
    assert 1 < float(in_subprocess([sys.executable, "-c", program]).stdout) < 1.25
