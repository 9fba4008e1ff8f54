"""Quantile regression for continuous, ordinal, longitudinal and incomplete data."""

from importlib import import_module
from typing import Any

__version__ = "0.1.0"

_MODELS = {
    "BayesQuantReg": "models.bayes",
    "EMQuantReg": "models.em",
    "MixedBayesQuantReg": "models.mixed_bayes",
    "MixedEMQuantReg": "models.mixed_em",
    "MixedOrdinalQuantReg": "models.mixed_ordinal",
    "OrdinalQuantReg": "models.ordinal",
    "PatternMixtureQuantReg": "models.pattern_mixture",
    "PolyaTreeQuantReg": "models.polya_tree",
    "SharedParameterQuantReg": "models.shared_parameter",
}
_HOMES = {
    **_MODELS,
    **dict.fromkeys(["bqr", "oqr", "qrem", "ptqr", "pmqr", "load"], "api"),
    **dict.fromkeys(["NormalPrior", "LassoPrior", "SpikeSlabPrior", "InverseGamma"], "priors"),
    **dict.fromkeys(["ModelWarning", "ConvergenceWarning", "FormatError"], "exceptions"),
    "QuantileProcessResults": "results.process",
    "Sensitivity": "sensitivity",
    "compare": "results.compare",
}
__all__ = [*_HOMES, "config", "datasets"]


def __getattr__(name: str) -> Any:
    # Importing on first use spares a script the start-up cost of the models it does not fit.
    if name in _HOMES:
        return getattr(import_module(f"ordqr.{_HOMES[name]}"), name)
    if name in ("config", "datasets", "sklearn"):
        return import_module(f"ordqr.{name}")
    raise AttributeError(f"module 'ordqr' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(__all__)
