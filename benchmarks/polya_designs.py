"""The simulated designs of Liu's chapter 1, and their true coefficients."""

import numpy as np
import pandas as pd
from scipy import optimize, stats

# Each error is a mixture: (weight, distribution). Liu's N(3, 3) is read as a variance of 3.
ERRORS = {
    "M1": [(1.0, stats.norm())],
    "M2": [(1.0, stats.t(3))],
    "M3": [(0.5, stats.norm(-2)), (0.5, stats.norm(2))],
    "M4": [(0.8, stats.norm()), (0.2, stats.norm(3, np.sqrt(3)))],
}
DESIGNS = (*ERRORS, *(name + "H" for name in ERRORS), "M5")
KEY = "In Liu's designs y = 1 + x + ε, and ε is normal (M1), t₃ (M2), bimodal (M3) or skewed (M4)."


def simulate_design(name: str, rng: np.random.Generator, n: int = 200) -> pd.DataFrame:
    """Return y = 1 + x + (1 + αx)ε, with α = 0.2 in the H designs; in M5, y = ±(2 + x) + ε."""
    x = rng.uniform(0, 4, n)
    if name == "M5":
        return pd.DataFrame({"x": x, "y": rng.choice([-1, 1], n) * (2 + x) + rng.normal(size=n)})
    weights, distributions = zip(*ERRORS[name[:2]], strict=True)
    errors = np.choose(
        rng.choice(len(distributions), n, p=weights),
        [distribution.rvs(n, rng) for distribution in distributions],
    )
    return pd.DataFrame({"x": x, "y": 1 + x + (1 + 0.2 * name.endswith("H") * x) * errors})


def true_coefficients(name: str, q: float) -> np.ndarray:
    """Return the intercept and slope of quantile q."""
    if name == "M5":
        # Away from the median, the farther component adds less than 1e-5 to the probability.
        side = np.sign(q - 0.5)
        return side * np.array([2 + (stats.norm.ppf(abs(2 * q - 1)) if side else 0), 1])
    parts = ERRORS[name[:2]]
    error = optimize.brentq(
        lambda e: sum(w * distribution.cdf(e) for w, distribution in parts) - q, -50, 50
    )
    return np.array([1 + error, 1 + 0.2 * name.endswith("H") * error])
