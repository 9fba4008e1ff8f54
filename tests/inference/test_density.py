import numpy as np
import pytest
from scipy import stats

from ordqr import EMQuantReg

N = 100_000


def sandwich(X, weights, density, q):
    bread = np.linalg.inv(X.T * (weights * density) @ X)
    return np.sqrt(np.diag(q * (1 - q) * bread @ (X.T * weights**2 @ X) @ bread))


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("q", [0.1, 0.5])
def test_robust_errors_approach_those_from_the_true_density(q, weighted):
    rng = np.random.default_rng(0)
    X = np.column_stack([np.ones(N), rng.random(N)])
    sd, weights = 0.2 + X[:, 1], rng.exponential(size=N) if weighted else np.ones(N)
    fit = EMQuantReg(sd * rng.normal(size=N), X, q, weights=weights).fit()
    expected = sandwich(X, weights, stats.norm.pdf(stats.norm.ppf(q)) / sd, q)
    # About 1,500 rows inform the density at q = 0.1: an error of 2.5%, or 3.5% with weights.
    np.testing.assert_allclose(fit.bse, expected, rtol=0.1)


def test_iid_covariance_is_the_papers_formula():
    rng = np.random.default_rng(1)
    X = np.column_stack([np.ones(300), rng.normal(size=300)])
    fit = EMQuantReg(rng.standard_t(3, 300), X, 0.3).fit(cov_type="iid")
    u = fit.resid.to_numpy()
    width = 0.9 * min(u.std(ddof=1), stats.iqr(u) / 1.34) * 300**-0.2
    density = stats.gaussian_kde(u, width / u.std(ddof=1))(0)[0]
    np.testing.assert_allclose(fit.cov_params(), 0.21 / density**2 * np.linalg.inv(X.T @ X))


def test_copying_rows_within_clusters_adds_no_precision():
    rng = np.random.default_rng(2)
    X, y = np.column_stack([np.ones(20_000), rng.normal(size=20_000)]), rng.normal(size=20_000)
    copies = np.repeat(np.arange(y.size), 4)
    model = EMQuantReg(y[copies], X[copies])
    expected = sandwich(X, np.ones(y.size), stats.norm.pdf(0), 0.5)
    clustered = model.fit(cov_type="cluster", cov_kwds={"groups": copies})
    np.testing.assert_allclose(clustered.bse, expected, rtol=0.12)
    np.testing.assert_allclose(model.fit().bse, expected / 2, rtol=0.12)


def test_a_rare_level_in_a_large_sample_is_covered():
    rng = np.random.default_rng(3)
    X = np.column_stack([np.ones(5000), np.arange(5000) < 15])
    fits = [EMQuantReg(rng.normal(size=5000), X).fit() for _ in range(300)]
    covered = np.mean([abs(fit.tvalues.iloc[1]) < 1.96 for fit in fits])
    assert covered == pytest.approx(0.95, abs=3 * np.sqrt(0.95 * 0.05 / 300))
