"""Influence values, against what refitting with other weights really does to the estimate."""

import numpy as np
import pandas as pd
import pytest

import ordqr

pytestmark = pytest.mark.filterwarnings(
    "ignore::ordqr.ConvergenceWarning", "ignore::ordqr.ModelWarning"
)
CHAINS = {"draws": 300, "chains": 2, "warmup": 200, "seed": 0}
CALLS = {
    "exact": ("qrem", "y ~ x + z", {}),
    "absorbed": ("qrem", "y ~ x + z | id", {}),
    "location and scale": ("qrem", "y ~ x + z", {"scale_formula": "x"}),
    "counts": ("qrem", "k ~ x + z", {"family": "count"}),
    "Laplace": ("bqr", "y ~ x + z", {}),
    "ordinal": ("oqr", "r ~ x + z", {}),
    "mixed": ("bqr", "y ~ x + z + (1 | id)", {}),
    "censored": ("bqr", "y ~ x + z", {"limits": (0.5, None)}),
    "learned, ordinal": ("oqr", "r ~ x + z", {"errors": "learned"}),
    "learned, mixed": ("bqr", "y ~ x + z + (1 | id)", {"errors": "learned"}),
}


@pytest.fixture(scope="module")
def data():
    """Return 160 subjects whose own slopes and skewed errors no model here describes."""
    rng, ids = np.random.default_rng(0), np.arange(1600) // 10
    x, z, effects = rng.uniform(0, 2, 1600), rng.normal(size=1600), rng.normal(size=(2, 160))
    errors = (1 + x / 2) * (rng.gamma(4, size=1600) - 4) / 3
    y = x + z / 2 + 0.5 * (effects[0][ids] + effects[1][ids] * z) + errors
    rows = pd.DataFrame({"id": ids, "x": x, "z": z, "y": y, "k": rng.poisson(np.exp(1 + y / 4))})
    return rows.assign(r=np.digitize(y, [0, 0.8, 1.6, 2.4]))


@pytest.mark.parametrize("name", CALLS)
def test_influence_values_foretell_the_effect_of_reweighting(name, data):
    entry, formula, keywords = CALLS[name]

    def fit(weights):
        model = getattr(ordqr, entry)(formula, data, 0.7, weights=weights, **keywords)
        return model.fit(**({} if entry == "qrem" else CHAINS))

    whole = fit(None)
    values = whole.model._influence_values(whole._estimate)[:, -2:]
    if len(values) == len(data):
        values = pd.DataFrame(values).groupby(data.id).sum().to_numpy()
    for j, term in enumerate("xz"):
        # Tilting toward the subjects that raise a slope moves it by several standard errors.
        tilt = 0.3 * np.where(values[:, j] > np.median(values[:, j]), 1, -1)
        up, down = (fit(1 + sign * tilt[data.id]).params[term] for sign in (1, -1))
        assert (up - down) / 2 == pytest.approx(tilt @ values[:, j], rel=0.2)
