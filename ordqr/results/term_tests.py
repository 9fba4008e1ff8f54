"""statsmodels' test of a factor's levels in pairs."""

from collections.abc import Sequence
from itertools import combinations
from typing import Any

import numpy as np
from statsmodels.stats.contrast import MultiCompResult, t_test_multi

from ordqr.design import checks
from ordqr.design.grid import term_levels
from ordqr.results.coefficients import CoefficientResults


class TermTests(CoefficientResults):
    """Tests that take a factor's levels in pairs."""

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
