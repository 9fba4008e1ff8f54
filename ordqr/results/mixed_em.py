"""The results of EM with random effects."""

from ordqr._typing import Array
from ordqr.results.base import Facts
from ordqr.results.em import IterativeResults
from ordqr.results.mixed import MixedResults


class MixedEMQuantRegResults(MixedResults, IterativeResults):
    """A fit of `MixedEMQuantReg` at one quantile.

    The first use of a standard error, interval or summary runs 200 replicates of the group
    bootstrap. Call ``bootstrap()`` for more.
    """

    def _below(self) -> Array:
        # The effects put about one row of each group on the fit; those have fractional sides.
        return self._estimate.extras["below"]

    def _fit_facts(self) -> Facts:
        return [*super()._fit_facts(), ("Iterations", self.iterations)]
