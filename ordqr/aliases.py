"""The dotted paths that earlier releases documented or pickled, and where each now leads."""

import sys
from collections.abc import Callable
from functools import cache
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from pkgutil import resolve_name
from types import ModuleType
from typing import Any

_BASE, _BAYES = "results.base:QuantileResults", "results.bayes:BayesResults"

#: For each old module, its names and their homes. "*" stands for every name.
MOVED: dict[str, dict[str, str]] = {
    "design.namespace": {"*": "design.formula.namespace"},
    "design.terms": {"*": "design.formula.terms"},
    "engines.chains": {"*": "engines.mcmc.chains"},
    "exceptions": {"Note": "notes:Note"},
    "results.adjusted": {"AdjustedResults": _BASE},
    "results.averages": {"NonlinearPrediction": "results.prediction:NonlinearPrediction"},
    "results.categories": {"CategoryResults": "results.kinds:CategoryResults"},
    "results.coefficients": {"CoefficientResults": _BASE},
    "results.margin_table": {"Margins": "results.margins.table:Margins"},
    "results.margins": {"MarginalEffects": "results.margins.effects:MarginalEffects"},
    "results.mixed": {
        "MixedResults": "results.kinds:MixedResults",
        "MixedBayesResults": "results.kinds:MixedBayesResults",
        "MixedBayesQuantRegResults": _BAYES,
    },
    "results.mixed_em": {"MixedEMQuantRegResults": "results.em:IterativeResults"},
    "results.mixed_ordinal": {"MixedOrdinalResults": "results.kinds:MixedOrdinalResults"},
    "results.plots": {"FitPlots": _BASE},
    "results.process_effects": {"ProcessPrediction": "results.prediction:ProcessPrediction"},
    "results.shared_draws": {"SharedDrawsResults": "results.kinds:SharedDrawsResults"},
    "results.term_tests": {"TermTests": _BASE},
}


@cache
def moved_from(module: str) -> Callable[[str], Any]:
    """Return the ``__getattr__`` with which `module` finds the names that have left it."""
    homes = MOVED[module.removeprefix("ordqr.")]

    def find(name: str) -> Any:
        if name in homes:
            return resolve_name(f"ordqr.{homes[name]}")
        if "*" in homes and not name.startswith("__"):
            return resolve_name(f"ordqr.{homes['*']}:{name}")
        raise AttributeError(f"module {module!r} has no attribute {name!r}")

    return find


class _Finder(MetaPathFinder, Loader):
    """Makes the old modules that no longer have a file. It is asked last."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        is_old = name.startswith("ordqr.") and name.removeprefix("ordqr.") in MOVED
        return ModuleSpec(name, self) if is_old else None

    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__getattr__"] = moved_from(module.__name__)


sys.meta_path.append(_Finder())
