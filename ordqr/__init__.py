"""Quantile regression for continuous, ordinal, longitudinal and incomplete data."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from ordqr.api import table as _table

# Not left for first use: importing statsmodels resets the filters on its warnings, which would undo
# those that the user has set since importing ordqr.
from ordqr.exceptions import ConvergenceWarning, FormatError, ModelWarning

if TYPE_CHECKING:
    from ordqr import config, datasets
    from ordqr.api.entry_points import bqr, load, oqr, pmqr, ptqr, qrem
    from ordqr.models.absorbed import AbsorbedQuantReg
    from ordqr.models.bayes import BayesQuantReg
    from ordqr.models.counts import CountQuantReg
    from ordqr.models.em import EMQuantReg
    from ordqr.models.flexible import FlexibleQuantReg
    from ordqr.models.imputed import ImputedQuantReg
    from ordqr.models.lasso import LassoQuantReg
    from ordqr.models.location_scale import LocationScaleQuantReg
    from ordqr.models.mixed_bayes import MixedBayesQuantReg
    from ordqr.models.mixed_em import MixedEMQuantReg
    from ordqr.models.mixed_ordinal import MixedOrdinalQuantReg
    from ordqr.models.ordinal import OrdinalQuantReg
    from ordqr.models.pattern_mixture import PatternMixtureQuantReg
    from ordqr.models.polya_tree import PolyaTreeQuantReg
    from ordqr.models.shared_parameter import SharedParameterQuantReg
    from ordqr.precompiling import precompile
    from ordqr.priors import InverseGamma, LassoPrior, NormalPrior, SpikeSlabPrior
    from ordqr.results.absorbed import (
        AbsorbedProcessResults,
        AbsorbedQuantRegResults,
        AbsorbedResults,
    )
    from ordqr.results.base import LaplaceCriteria, QuantileResults
    from ordqr.results.bayes import BayesQuantRegResults, BayesResults
    from ordqr.results.compare import compare
    from ordqr.results.counts import CountResults
    from ordqr.results.em import EMQuantRegResults, IterativeResults
    from ordqr.results.flexible import FlexibleProcessResults, FlexibleResults
    from ordqr.results.imputed import ImputedResults
    from ordqr.results.lasso import LassoProcessResults, LassoResults
    from ordqr.results.location_scale import LocationScaleProcessResults, LocationScaleResults
    from ordqr.results.margins.effects import MarginalEffects
    from ordqr.results.margins.table import Margins
    from ordqr.results.ordinal import OrdinalProcessResults, OrdinalResults
    from ordqr.results.pattern_mixture import (
        PatternMixtureBayesResults,
        PatternMixtureProcessResults,
        PatternMixtureResults,
        VisitResults,
    )
    from ordqr.results.polya_tree import PolyaTreeProcessResults, PolyaTreeResults
    from ordqr.results.pooling import PooledResults, pool
    from ordqr.results.prediction import NonlinearPrediction, Prediction, ProcessPrediction
    from ordqr.results.process import QuantileProcessResults
    from ordqr.results.shared_parameter import SharedParameterResults
    from ordqr.results.summary import QuantileSummary
    from ordqr.results.tables.paper import table
    from ordqr.results.tipping import SensitivityTable
    from ordqr.sensitivity import Sensitivity

__version__ = "0.2.0"

_MODELS = {row.name: f"models.{row.module}" for row in _table.MODELS}
_RESULTS = {
    "absorbed": ["AbsorbedResults", "AbsorbedQuantRegResults", "AbsorbedProcessResults"],
    "base": ["QuantileResults", "LaplaceCriteria"],
    "bayes": ["BayesResults", "BayesQuantRegResults"],
    "compare": ["compare"],
    "counts": ["CountResults"],
    "em": ["EMQuantRegResults", "IterativeResults"],
    "flexible": ["FlexibleResults", "FlexibleProcessResults"],
    "imputed": ["ImputedResults"],
    "lasso": ["LassoResults", "LassoProcessResults"],
    "location_scale": ["LocationScaleResults", "LocationScaleProcessResults"],
    "margins.effects": ["MarginalEffects"],
    "margins.table": ["Margins"],
    "ordinal": ["OrdinalResults", "OrdinalProcessResults"],
    "pattern_mixture": [
        "VisitResults",
        "PatternMixtureResults",
        "PatternMixtureBayesResults",
        "PatternMixtureProcessResults",
    ],
    "polya_tree": ["PolyaTreeResults", "PolyaTreeProcessResults"],
    "pooling": ["PooledResults", "pool"],
    "prediction": ["Prediction", "NonlinearPrediction", "ProcessPrediction"],
    "process": ["QuantileProcessResults"],
    "shared_parameter": ["SharedParameterResults"],
    "summary": ["QuantileSummary"],
    "tables.paper": ["table"],
    "tipping": ["SensitivityTable"],
}
_HOMES = {
    **_MODELS,
    **dict.fromkeys(["bqr", "oqr", "qrem", "ptqr", "pmqr", "load"], "api.entry_points"),
    **dict.fromkeys(["NormalPrior", "LassoPrior", "SpikeSlabPrior", "InverseGamma"], "priors"),
    "Sensitivity": "sensitivity",
    "precompile": "precompiling",
    **{name: f"results.{home}" for home, names in _RESULTS.items() for name in names},
}
__all__ = [*_HOMES, "ConvergenceWarning", "FormatError", "ModelWarning", "config", "datasets"]


def __getattr__(name: str) -> Any:
    # Importing on first use spares a script the start-up cost of the models it does not fit.
    if name in _HOMES:
        return getattr(import_module(f"ordqr.{_HOMES[name]}"), name)
    if name in ("config", "datasets", "sklearn"):
        return import_module(f"ordqr.{name}")
    raise AttributeError(f"module 'ordqr' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(__all__)
