"""Categories and the Polya tree.

`oqr` has its default Laplace errors, and the data of the section on learned errors, whose errors
are not Laplace. `ptqr` has its default posterior intervals at q = 0.5 and 0.9, on 200 rows of
[Liu's designs](liu.md).
"""

from functools import partial

import numpy as np

import ordqr
from benchmarks.calibration import CHAIN, Design, Trial, of_coefficients, of_slopes
from benchmarks.learned_designs import Setting
from benchmarks.polya_designs import simulate_design, true_coefficients


def ordinal(setting: Setting, q: list[float], rng: np.random.Generator) -> Trial:
    """Fit categories with Laplace errors."""
    res = ordqr.oqr(setting.formula, setting.simulate(rng), q).fit(seed=rng, **CHAIN)
    return of_slopes(res, setting.truth)


def tree(name: str, rng: np.random.Generator) -> Trial:
    """Fit one of Liu's designs."""
    res = ordqr.ptqr("y ~ x", simulate_design(name, rng), [0.5, 0.9]).fit(seed=rng, **CHAIN)
    return of_coefficients(res, lambda q: {"x": true_coefficients(name, q)[1]})


DESIGNS = [
    *(
        Design(f"oqr, {name}", partial(ordinal, Setting(*setting), q))
        for name, q, *setting in [
            ("5 categories, 300 rows, normal, q = 0.5", [0.5], "normal", 0.0, 300, 5),
            ("the same, q = 0.1 and 0.9", [0.1, 0.9], "normal", 0.0, 300, 5),
            ("3 categories, 1,500 rows, skewed, spread, q = 0.5", [0.5], "skewed", 0.25, 1500, 3),
            ("the same, q = 0.1 and 0.9", [0.1, 0.9], "skewed", 0.25, 1500, 3),
        ]
    ),
    Design("ptqr, normal", partial(tree, "M1")),
    Design("ptqr, t(3)", partial(tree, "M2")),
]
