"""Coefficients, their uncertainty and tests on them: the part of a result that is statsmodels'."""

from collections.abc import Sequence
from functools import cached_property
from inspect import getattr_static
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.base.model import LikelihoodModelResults, Results
from statsmodels.stats.contrast import WaldTestResults

from ordqr._typing import Array
from ordqr.design.arguments import restriction
from ordqr.design.grid import as_list, suggestion
from ordqr.inference.tail_df import THIN_DF, TailDf
from ordqr.results.estimate import Estimate
from ordqr.results.prediction import Prediction
from ordqr.results.protocols import Model


class Absent:
    """Hides a member that has no meaning here; `advice` says what to use instead."""

    def __init__(self, advice: str = "") -> None:
        self.advice = advice

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __get__(self, instance: Any, owner: type) -> Any:
        text = f"{owner.__name__!r} object has no attribute {self.name!r}"
        raise AttributeError(f"{text}. {self.advice}" if self.advice else text)

    @staticmethod
    def visible(instance: Any) -> list[str]:
        """Return what ``dir`` should list."""
        names = object.__dir__(instance)
        return [n for n in names if not isinstance(getattr_static(instance, n, None), Absent)]


class CoefficientResults(Results):
    """What follows from the coefficients and their covariance.

    A subclass supplies ``bootstrap``, which stands in where the estimate has no covariance.
    """

    def __init__(self, model: Model, estimate: Estimate) -> None:
        self.model = model
        self._estimate = estimate

    def __reduce__(self) -> tuple[type, tuple]:
        return type(self), (self.model, self._estimate)

    # Results never change, so there is nothing to set up again.
    initialize = Absent()

    def __dir__(self) -> list[str]:
        return Absent.visible(self)

    @property
    def q(self) -> float:
        """The quantile."""
        return self._estimate.q

    @property
    def params(self) -> pd.Series:
        """The regression coefficients."""
        return self._series(self._estimate.params)

    def _series(self, values: Any) -> pd.Series:
        return pd.Series(values, self.model.param_index, copy=True)

    @property
    def _complete(self) -> Estimate:
        """The estimate, with a covariance."""
        if self._estimate.cov is None:
            self._estimate = self._default_bootstrap()._estimate
        return self._estimate

    def _default_bootstrap(self) -> Any:
        options = self._estimate.options
        return self.bootstrap(200, options.seed, options.n_jobs, progress=options.progress)

    @property
    def cov_type(self) -> str:
        """The kind of standard errors and intervals."""
        bootstrapped = self._estimate.replicates is not None or self._estimate.cov is None
        return "bootstrap" if bootstrapped else self._estimate.options.cov_type

    @property
    def replicates(self) -> pd.DataFrame | None:
        """The bootstrap replicates that did not fail, one to a row; None before a bootstrap."""
        if self.cov_type != "bootstrap":
            return None
        return pd.DataFrame(self._complete.replicates, columns=self.model.param_index).dropna()

    @cached_property
    def _sample(self) -> Array | None:
        """The draws whose percentiles are the intervals, if the intervals are of that kind."""
        if (replicates := self.replicates) is not None:
            return replicates.to_numpy()
        if self.cov_type == "posterior":
            return self._estimate.draws["coef"].reshape(-1, len(self._estimate.params))
        return None

    @property
    def cov_params_default(self) -> Array:
        """The covariance matrix as an array, which statsmodels' tests read."""
        return np.asarray(self._complete.cov)

    normalized_cov_params = None

    def cov_params(self, r_matrix: Any = None, column: Any = None, **options: Any) -> Any:
        """Return the covariance matrix of the coefficients, or of ``r_matrix @ params``."""
        cov = LikelihoodModelResults.cov_params(self, r_matrix, column, **options)
        if r_matrix is None and column is None:
            return pd.DataFrame(cov, self.model.param_index, self.model.param_index, copy=True)
        return cov

    @property
    def bse(self) -> pd.Series:
        """The standard errors."""
        return self._series(np.sqrt(np.diag(self.cov_params_default)))

    @property
    def _has_errors(self) -> bool:
        """Whether there are standard errors, which a lasso lacks."""
        return not np.isnan(np.diag(self.cov_params_default)).all()

    @property
    def tvalues(self) -> pd.Series:
        """The coefficients over their standard errors."""
        return self.params / self.bse

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values from `tvalues`, each on its own degrees of freedom."""
        return self._series(self._coefficients.pvalues.to_numpy())

    @property
    def use_t(self) -> bool:
        """Whether tests and intervals use t distributions; ``summary_frame()`` shows which."""
        return self._complete.df is not None or self._has_tail_df

    @property
    def df_resid_inference(self) -> float:
        """The degrees of freedom that the design allows. A coefficient may have fewer."""
        return self._complete.df or self.df_resid

    @property
    def _has_tail_df(self) -> bool:
        return self._estimate.extras.get("tail_df", False) and self._estimate.replicates is None

    @cached_property
    def _tail_df(self) -> TailDf:
        return self.model._tail_df(self._estimate)

    def _combination_df(self, X: Array) -> Array | float | None:
        """Return the degrees of freedom of X·β, for all rows or for each; None means normal."""
        if not self._has_tail_df:
            return self._complete.df
        return self._within_design(self._tail_df.each(X))

    def _joint_df(self, matrix: Array) -> float | None:
        """Return the denominator's degrees of freedom for a test of all rows of `matrix`."""
        if not self._has_tail_df:
            return self._complete.df
        return float(self._within_design(self._tail_df.joint(matrix)))

    def _within_design(self, df: Array | float) -> Array:
        """Bound a tail's degrees of freedom by the design's, which stand unless it is thin."""
        if self._estimate.df is not None:
            df = np.where(np.greater_equal(df, THIN_DF), np.inf, df)
        return np.minimum(df, self.df_resid_inference)

    @property
    def nobs(self) -> int:
        """The number of rows fitted, or with `freq_weights` of the observations they stand for."""
        return self.model.design.nobs

    @property
    def df_model(self) -> int:
        """The number of coefficients, not counting intercepts."""
        return len(self.model._slope_contrasts())

    @property
    def df_resid(self) -> int:
        """The number of rows less the number of coefficients."""
        return self.nobs - len(self._estimate.params)

    def _combinations(self, X: Array, index: pd.Index, offset: Any = 0.0) -> Prediction:
        """Return X·β + offset with its uncertainty."""
        cov, estimate = self.cov_params_default, self._complete
        df = self._combination_df(X)
        return Prediction(X, index, estimate.params, cov, df, self._sample, offset)

    @cached_property
    def _coefficients(self) -> Prediction:
        index = self.model.param_index
        return self._combinations(np.eye(len(index)), index)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return 1 − `alpha` intervals, as columns 0 and 1.

        They are percentile intervals for the posterior and the bootstrap, and Wald ones otherwise.
        """
        return self._coefficients.conf_int(alpha)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the coefficient table as a DataFrame. Its ``df`` is infinite for a normal test."""
        df = self._series(np.inf if self._coefficients.df is None else self._coefficients.df)
        columns = [self.params, self.bse, self.tvalues, self.pvalues, self.conf_int(alpha), df]
        names = ["coef", "std_err", "statistic", "p_value", "ci_lower", "ci_upper", "df"]
        return pd.DataFrame(np.column_stack(columns), self.model.param_index, names)

    def _as_statsmodels(self, df: Array | float | None = None) -> Any:
        """Return statsmodels' own results on these numbers, for its tests."""
        results = LikelihoodModelResults(self.model, self._estimate.params, use_t=self.use_t)
        results.cov_params_default = self.cov_params_default
        results.df_resid = self.df_resid_inference if df is None else df
        return results

    def t_test(self, r_matrix: Any, cov_p: Any = None, use_t: bool | None = None) -> Any:
        """Test linear restrictions one by one, such as ``"x1 = x2"``, as statsmodels does."""
        matrix, values = restriction(r_matrix, self.model.param_names)
        df = self._joint_df(matrix) if len(matrix) == 1 else self._combination_df(matrix)
        return self._as_statsmodels(df).t_test((matrix, values), cov_p, use_t)

    def wald_test(self, r_matrix: Any, cov_p: Any = None, **options: Any) -> Any:
        """Test linear restrictions jointly, such as ``"x1 = 0, x2 = 0"``, as statsmodels does."""
        cov = self.cov_params_default if cov_p is None else np.asarray(cov_p)
        matrix, values = restriction(r_matrix, self.model.param_names)
        results = self._as_statsmodels(self._joint_df(matrix))
        # statsmodels' pseudo-inverse would drop a restriction that is merely in small units.
        sd = np.sqrt(np.einsum("ij,ij->i", matrix @ cov, matrix))
        sd = np.where((sd > 0) & (options.get("invcov") is None), sd, 1.0)
        return results.wald_test(
            (matrix / sd[:, None], values / sd), cov, **{"scalar": True, **options}
        )

    def f_test(self, r_matrix: Any, cov_p: Any = None) -> Any:
        """Return `wald_test` as an F test."""
        return self.wald_test(r_matrix, cov_p, use_f=True)

    def _on_coefficients(self, rows: Array) -> Array:
        """Return combinations of the design's columns as those of `params`, visit after visit."""
        return np.kron(np.eye(len(self._estimate.params) // rows.shape[1]), rows)

    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: Sequence[tuple[str, Any]] | None = None,
        combine_terms: Sequence[str] | None = None,
        scalar: bool | None = None,
    ) -> Any:
        """Test each term of the formula, taking all the columns of a factor or spline together.

        Parameters
        ----------
        skip_single : bool
            Leave out the terms that have one coefficient.
        extra_constraints : list of (str, restriction), optional
            Further tests, each a name and what `wald_test` takes.
        combine_terms : list of str, optional
            For each, a joint test of all the terms whose names contain it.
        scalar : bool, optional
            Taken for statsmodels' sake. The statistics are always plain numbers.

        Returns
        -------
        statsmodels' WaldTestResults
            Its ``table`` is a DataFrame.
        """
        design = self.model.design
        single = {name: (j, j + 1) for j, name in enumerate(design.names)}
        slices = single
        if (formula := design.fixed.terms) is not None:
            slices = {formula.as_written(name): ends for name, ends in formula.slices.items()}
        columns = np.eye(len(design.names))
        terms = {name: self._on_coefficients(columns[a:b]) for name, (a, b) in slices.items()}
        tests: list[tuple[str, Any]] = [
            (name, rows) for name, rows in terms.items() if len(rows) > int(skip_single)
        ]
        for part in as_list(combine_terms):
            if not (chosen := [rows for name, rows in terms.items() if part in name]):
                raise ValueError(f"No term contains {part!r}. {suggestion(part, terms, 'terms')}")
            tests.append((part, np.vstack(chosen)))
        for extra in extra_constraints or ():
            if isinstance(extra, str) or len(extra) != 2:
                raise ValueError(
                    "extra_constraints must list (name, restriction) pairs, such as "
                    "[('equal', 'x1 = x2')]."
                )
            tests.append(extra)
        rows = []
        for _, restrictions in tests:
            test = self.wald_test(restrictions)
            size = len(restriction(restrictions, self.model.param_names)[0])
            row = [test.statistic, float(test.pvalue), size]
            rows.append([*row, test.df_denom] if self.use_t else row)
        names = ["statistic", "pvalue", "df_constraint", *(["df_denom"] if self.use_t else [])]
        table = pd.DataFrame(rows, [name for name, _ in tests], names)
        return WaldTestResults(None, "F" if self.use_t else "chi2", None, table=table)
