"""Choosing the model class that a call to an entry point asks for."""

import inspect
from dataclasses import dataclass, replace
from typing import Any

import ordqr
from ordqr.design import build, checks
from ordqr.design.formula.namespace import caller_namespace
from ordqr.design.formula.shorthand import expand_dot
from ordqr.design.record import Design
from ordqr.keywords import KeywordError
from ordqr.models.base import QuantileModel

# What a keyword needs, for the error when the model that the data call for does not take it.
NEEDS = {
    "unpenalized": "penalty=",
    "re_cov": "random effects: add (1 | id) or groups=",
    "re_var": "random effects: add (1 | id) or groups=",
    "scale": "an ordinal response: pass levels=, or use ordqr.oqr",
}
# The keywords that may name a column, which then has a role and is no predictor.
COLUMN_KEYWORDS = ("weights", "freq_weights", "groups", "time", "status")


@dataclass(frozen=True)
class Call:
    """A call to an entry point. `keywords` holds those that were given a value."""

    formula: str
    data: Any
    q: Any
    keywords: dict[str, Any]

    @classmethod
    def of(cls, arguments: dict[str, Any]) -> "Call":
        """Read an entry point's arguments, by name."""
        formula, data, q = (arguments[key] for key in ("formula", "data", "q"))
        keywords = {
            key: value
            for key, value in arguments.items()
            if value is not None and key not in ("formula", "data", "q")
        }
        reserved = [keywords.get(key) for key in COLUMN_KEYWORDS]
        if isinstance(limits := keywords.get("limits"), tuple | list):
            reserved += limits
        return cls(expand_dot(formula, data, reserved), data, q, keywords)

    def bqr(self) -> QuantileModel[Any]:
        """Return the Bayesian model for a response of either kind."""
        if self._is_flexible():
            return self._flexible("detect")
        if self.keywords.keys() & {"dropout", "time"}:
            return self.model(ordqr.SharedParameterQuantReg)
        design = self._read("detect")
        return self._make("BayesQuantReg" if design.levels is None else "OrdinalQuantReg", design)

    def oqr(self) -> QuantileModel[Any]:
        """Return the Bayesian model for an ordinal response."""
        if self._is_flexible():
            return self._flexible("ordinal")
        return self._make("OrdinalQuantReg", self._read("ordinal"))

    def qrem(self) -> QuantileModel[Any]:
        """Return the model that minimises the check loss."""
        if "penalty" in self.keywords:
            design = self._read("continuous", wide=True)
            return ordqr.LassoQuantReg(design, q=self.q, **self.keywords)
        return self._make("EMQuantReg", self._read("continuous"))

    def model(self, kind: type[QuantileModel[Any]]) -> QuantileModel[Any]:
        """Return a model of a class that reads the data itself."""
        return kind.from_formula(self.formula, self.data, self.q, **self.keywords)

    def _is_flexible(self) -> bool:
        """Tell whether the keywords ask for learned or normal errors; refuse those that clash."""
        keywords = self.keywords
        implied = keywords.keys() & {"cutpoints", "status", "limits"}
        errors = keywords.pop("errors", "learned" if implied else "laplace")
        if checks.choice("errors", errors, ("laplace", "learned", "normal")) == "laplace":
            for key in sorted(implied | keywords.keys() & {"scale_formula"}):
                raise KeywordError(f"{key} needs errors='learned' or errors='normal'.")
            return False
        for key in sorted(keywords.keys() & {"sigma", "time", "dropout"}):
            other = "" if key == "sigma" else " For dropout with learned errors, use ordqr.pmqr."
            raise KeywordError(
                f"{key} belongs to the Laplace models, not to errors={errors!r}.{other}"
            )
        keywords["errors"] = errors
        return True

    def _flexible(self, response: Any) -> QuantileModel[Any]:
        return ordqr.FlexibleQuantReg._from_formula(
            self.formula, self.data, self.q, response, self.keywords
        )

    def _read(self, response: Any, wide: bool = False) -> Design:
        """Build the design, taking the keywords that it absorbs out of `keywords`."""
        checks.quantiles(self.q)
        namespace = caller_namespace(self.keywords.pop("eval_env", None))
        levels = self.keywords.pop("levels", None)
        reading = QuantileModel._reading(self.keywords)
        reading = replace(reading, response=response, levels=levels, wide=wide)
        return build.from_formula(self.formula, self.data, reading, namespace)

    def _make(self, name: str, design: Design) -> QuantileModel[Any]:
        """Return the model `name`, or its mixed form if the design has random effects."""
        model = getattr(ordqr, f"Mixed{name}" if design.random else name)
        for key in self.keywords.keys() & NEEDS.keys() - inspect.signature(model).parameters.keys():
            raise KeywordError(f"{key} needs {NEEDS[key]}.")
        return model(design, q=self.q, **self.keywords)
