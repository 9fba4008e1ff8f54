"""statsmodels' tests on whole terms of the formula."""

from collections.abc import Sequence
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.stats.contrast import MultiCompResult, WaldTestResults, t_test_multi

from ordqr._typing import Array
from ordqr.design import checks
from ordqr.design.arguments import restriction
from ordqr.design.grid import as_list, suggestion, term_levels
from ordqr.results.coefficients import CoefficientResults


class TermTests(CoefficientResults):
    """Tests that take a term's columns together, or a factor's levels in pairs."""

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
        slices = single if design.fixed.terms is None else design.fixed.terms.slices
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

    def t_test_pairwise(
        self,
        term_name: str,
        method: str | list[str] = "hs",
        alpha: float = 0.05,
        factor_labels: Sequence[str] | None = None,
    ) -> Any:
        """Test the difference between each pair of a factor's levels, as statsmodels does.

        This compares the term's own coefficients. If the factor also enters an interaction, they
        hold where the other variable is zero or at its first level; `margins` averages instead.

        Parameters
        ----------
        term_name : str
            A factor, such as ``"arm"`` or ``"C(dose)"``.
        method : str or list of str
            Adjustments that statsmodels' ``multipletests`` knows, such as ``"holm"``. The default
            is Holm and Šidák's.
        alpha : float
            The level of the adjusted tests.
        factor_labels : list of str, optional
            Other names for the levels.

        Returns
        -------
        statsmodels' MultiCompResult
            Its ``result_frame`` is a DataFrame.
        """
        levels, coding = term_levels(self.model.design, term_name)
        if factor_labels is not None and len(factor_labels) != len(levels):
            raise ValueError(f"factor_labels needs {len(levels)} labels, one for each level.")
        levels = levels if factor_labels is None else list(factor_labels)
        pairs = list(combinations(range(len(levels)), 2))
        labels = [f"{levels[b]}-{levels[a]}" for a, b in pairs]
        contrasts = self._on_coefficients(np.array([coding[b] - coding[a] for a, b in pairs]))
        if (index := self.model.param_index).nlevels > 1:
            labels = [f"{visit}:{pair}" for visit in index.unique(0) for pair in labels]
        table = t_test_multi(
            self, contrasts, method, checks.significance(alpha), contrast_names=labels
        )
        return MultiCompResult(
            result_frame=table,
            contrasts=contrasts,
            term=term_name,
            contrast_labels=labels,
            term_encoding_matrix=coding[:, coding.any(axis=0)],
        )
