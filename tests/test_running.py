"""Limits on size, joblib's backends, BLAS's threads, Ctrl-C, and the order of the rows."""

import threading
from contextlib import contextmanager
from types import SimpleNamespace

import joblib
import numpy as np
import pandas as pd
import pytest
from every_model import BAYESIAN, CASES, study

import ordqr
from ordqr.design import build
from ordqr.engines.classical import exact, kernels
from ordqr.engines.numerics import parallel
from ordqr.engines.numerics.basis import spread
from ordqr.engines.numerics.parallel import map_tasks, one_blas_thread
from ordqr.models.fit_checks import ties


@pytest.mark.parametrize("name", BAYESIAN)
def test_impossible_runs_are_refused(name):
    for options in (
        {"draws": 10**9},
        {"chains": 10**9},
        {"warmup": 10**12},
        {"thin": 10**400},
        {"draws": 10**7, "chains": 1000},
    ):
        with pytest.raises(ValueError, match=r"limit.*ordqr\.config\.max_"):
            CASES[name].fit(study(), options=options)


def test_limits_can_be_changed(monkeypatch):
    monkeypatch.setattr(ordqr.config, "max_draws_gb", 1e-7)
    with pytest.raises(ValueError, match="max_draws_gb"):
        CASES["bayes"].fit(study())


def test_impossible_replicates_and_quantiles_are_refused():
    with pytest.raises(ValueError, match="max_replicates"):
        CASES["em"].fit(study()).bootstrap(10**9)
    with pytest.raises(ValueError, match="max_quantiles"):
        CASES["em"].model(study(), q=np.linspace(0.1, 0.9, 10**6))


NAMES = [f"v{j}" for j in range(25)]


@pytest.mark.parametrize(
    "terms",
    [
        f"({' + '.join(NAMES)})**25",
        " * ".join(NAMES),
        ":".join([f"({' + '.join(NAMES)})"] * 9),
        "bs(x, df=10**9)",
        "bs(x, degree=10**9, knots=[5])",
        "cr(x, 10**9)",
        "cc(x, knots=np.linspace(2, 9, 10**5))",
        "te(bs(x, 40), bs(k, 40))",
        "ns(x, 10**9)",
        "poly(x, 10**9)",
    ],
)
def test_impossible_formulas_are_refused(terms):
    with pytest.raises(ValueError, match="max_terms|max_spline_columns"):
        CASES["em"].model(study().assign(**dict.fromkeys(NAMES, 1.0)), terms)


def double_in_place(values):
    values *= 2
    return values.sum()


# Python warns of a fork in a process that has threads, as this one may after other tests.
@pytest.mark.filterwarnings("ignore:.*fork")
@pytest.mark.parametrize("backend", ["loky", "multiprocessing", "threading", "sequential"])
def test_every_backend_hands_over_large_arrays_writable(backend):
    with joblib.parallel_config(backend=backend, n_jobs=2):
        assert map_tasks(double_in_place, [np.ones(200_000) for _ in range(2)]) == [400_000] * 2


@pytest.mark.parametrize("config", [{}, {"backend": "threading"}, {"prefer": "threads"}])
def test_one_configured_job_stays_in_the_calling_thread(config):
    with joblib.parallel_config(n_jobs=1, **config):
        used = map_tasks(lambda _: threading.get_ident(), range(4), seconds=100)
    assert set(used) == {threading.get_ident()}


class SlowBlas:
    """Two libraries with process-wide counts, which start another fit while they are restored."""

    def __init__(self):
        self.lib_controllers = [SimpleNamespace(num_threads=2) for _ in range(2)]
        self.other, self.finish = None, threading.Event()

    def other_fit(self):
        with one_blas_thread():
            self.finish.wait()

    @contextmanager
    def limit(self, limits):
        before = [library.num_threads for library in self.lib_controllers]
        for library in self.lib_controllers:
            library.num_threads = limits
        yield
        for library, count in zip(self.lib_controllers, before, strict=True):
            library.num_threads = count
            if self.other is None:
                self.other = threading.Thread(target=self.other_fit)
                self.other.start()
                self.other.join(0.2)


def test_blas_is_restored_when_one_fit_starts_as_another_ends(monkeypatch):
    blas = SlowBlas()
    monkeypatch.setattr(parallel, "_blas", lambda: blas)
    with one_blas_thread():
        pass
    blas.finish.set()
    blas.other.join()
    assert [library.num_threads for library in blas.lib_controllers] == [2, 2]


def test_the_solver_takes_the_same_steps_in_short_chunks(monkeypatch):
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(1400, 12)), rng.standard_t(3, 1400)
    whole, pauses = exact.Problem(X, y).solve(0.3), []
    monkeypatch.setattr(kernels, "CHUNK_COST", 1000)
    monkeypatch.setattr(kernels, "checkpoint", lambda: pauses.append(1))
    cut = exact.Problem(X, y).solve(0.3)
    np.testing.assert_array_equal(cut.coef, whole.coef)
    assert len(pauses) > cut.steps == whole.steps


@pytest.mark.parametrize("n", [24, 400, 6000])
@pytest.mark.parametrize("decimals", [0, 9])
def test_one_of_several_minimisers_is_chosen_whatever_the_order_or_coding(n, decimals):
    several = 0
    for seed in range(8):
        rng = np.random.default_rng(seed)
        data = pd.DataFrame({"g": np.arange(n) % 3, "b": np.arange(n) // 3 % 2})
        data["y"] = np.round((1 + n / 10) * rng.normal(size=n), decimals)
        fitted = []
        for terms in ("C(g) + b", "0 + b + C(g)", "b + C(g, Sum)"):
            design = build.from_formula(f"y ~ {terms}", data, build.Reading(), {})
            order = rng.permutation(n)
            fit = exact.solve(design.X[order], design.y[order], 0.5)
            fitted.append(design.X @ fit.coef)
        several += not fit.unique
        np.testing.assert_allclose(fitted[1:], [fitted[0]] * 2, atol=1e-9)
    assert several


def test_scales_and_tie_checks_do_not_depend_on_the_order_of_periodic_rows():
    rng = np.random.default_rng(0)
    values = np.tile([30, 1, 1], 40_000) * rng.normal(size=120_000)
    assert spread(values) == spread(rng.permutation(values))
    data = pd.DataFrame({"y": np.tile([1, 0, 0], 4000) * rng.normal(size=12_000)})
    data["x"] = rng.normal(size=12_000)
    designs = [
        build.from_formula("y ~ x", each, build.Reading(), {})
        for each in (data, data.sample(frac=1, random_state=0))
    ]
    a, b = (ties.check_tied_at_quantile(design, np.zeros(2)) for design in designs)
    assert a == b != []
    a, b = (pd.Series(ties.break_ties(d, 1.0, 8)[0], d.index).sort_index() for d in designs)
    pd.testing.assert_series_equal(a, b)
