import numpy as np
import pytest
from scipy import stats

from ordqr.engines.numerics import noise


def test_uniform_is_splitmix64():
    # The generator's published outputs from the seed 1234567.
    published = [6457827717110365317, 3203168211198807973, 9817491932198370423]
    drawn = [noise.uniform(np.uint64(1234567), i) for i in (1, 2, 3)]
    assert drawn == [((bits >> 12) + 0.5) / 2**52 for bits in published]
    # This key and number hash to zero, whose logarithm must stay finite.
    assert noise.uniform(np.uint64(0), 0) == 2.0**-53


@pytest.mark.parametrize(
    ("draw", "law"),
    [(noise.uniform, stats.uniform), (noise.exponential, stats.expon), (noise.normal, stats.norm)],
)
def test_draws_follow_their_law_and_are_unrelated_within_and_between_streams(draw, law):
    rng = np.random.default_rng(0)
    keys = [np.uint64(noise.new_key(rng)) for _ in range(200)]
    table = law.cdf([[draw(key, 2 * i) for i in range(200)] for key in keys])
    assert stats.kstest(table.ravel(), "uniform").pvalue > 0.001
    for rows in (table, table.T):
        pairs = np.histogram2d(rows[::2].ravel(), rows[1::2].ravel(), 10, [(0, 1), (0, 1)])[0]
        assert stats.chisquare(pairs.ravel()).pvalue > 0.001
