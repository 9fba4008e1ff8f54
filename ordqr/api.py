"""The five entry points, each choosing a model class for the data, and `load`."""

import os
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import ordqr
from ordqr.design import build, checks
from ordqr.design.namespace import caller_namespace
from ordqr.design.record import Design
from ordqr.exceptions import FormatError
from ordqr.models.base import QuantileModel
from ordqr.results import storage


def _read(formula: str, data: Any, q: Any, response: Any, keywords: dict[str, Any]) -> Design:
    """Build the design, taking the keywords that it absorbs out of `keywords`."""
    checks.quantiles(q)
    namespace = caller_namespace(keywords.pop("eval_env", None))
    levels = keywords.pop("levels", None) if response != "continuous" else None
    reading = replace(QuantileModel._reading(keywords), response=response, levels=levels)
    design = build.from_formula(formula, data, reading, namespace)
    for keyword in ("re_cov", "re_var"):
        if keyword in keywords and not design.random:
            raise ValueError(f"{keyword} needs random effects: add (1 | id) or groups=.")
    return design


def _ordinal(design: Design, q: Any, keywords: dict[str, Any]) -> Any:
    model = ordqr.MixedOrdinalQuantReg if design.random else ordqr.OrdinalQuantReg
    return model(design, q=q, **keywords)


def bqr(formula: str, data: Any, q: Any = 0.5, **keywords: Any) -> Any:
    """Set up a Bayesian quantile regression.

    Parameters
    ----------
    formula : str
        Such as ``"y ~ x"``, or ``"y ~ week + (1 + week | id)"`` with random effects.
    data : DataFrame, dict of columns or polars frame
    q : float or sequence of float
        The quantiles, between 0 and 1.
    **keywords
        ``weights`` (a column or array), ``missing`` (``"drop"`` or ``"raise"``), ``prior`` and
        ``sigma``; for random effects ``groups``, ``re_formula``, ``re_cov`` and ``re_var``; for
        an ordinal response ``levels`` and ``scale``; for informative missingness ``time`` and
        ``dropout``. The model classes describe them.

    Returns
    -------
    model
        `BayesQuantReg`; `OrdinalQuantReg` if the response is an ordered Categorical or `levels`
        is given; their mixed forms with random effects; `SharedParameterQuantReg` with `dropout`.

    Examples
    --------
    >>> res = ordqr.bqr("foodexp ~ income", ordqr.datasets.load_engel(), q=0.25).fit()
    """
    if any(keywords.get(keyword) is not None for keyword in ("dropout", "time")):
        return ordqr.SharedParameterQuantReg.from_formula(formula, data, q, **keywords)
    keywords = {key: value for key, value in keywords.items() if key not in ("dropout", "time")}
    design = _read(formula, data, q, "detect", keywords)
    if design.levels is not None:
        return _ordinal(design, q, keywords)
    model = ordqr.MixedBayesQuantReg if design.random else ordqr.BayesQuantReg
    return model(design, q=q, **keywords)


def oqr(formula: str, data: Any, q: Any = 0.5, **keywords: Any) -> Any:
    """Set up a Bayesian quantile regression for an ordinal response.

    Parameters
    ----------
    formula, data, q
        As for `bqr`. The response is an ordered Categorical, numbers, booleans, or text.
    **keywords
        ``levels`` (the categories from low to high; needed for text), ``scale``, ``prior``,
        ``weights`` and ``missing``; for random effects as in `bqr`.

    Returns
    -------
    model
        `OrdinalQuantReg`, or `MixedOrdinalQuantReg` with random effects.
    """
    return _ordinal(_read(formula, data, q, "ordinal", keywords), q, keywords)


def qrem(formula: str, data: Any, q: Any = 0.5, **keywords: Any) -> Any:
    """Set up a quantile regression that minimises the check loss, exactly or by EM.

    Parameters
    ----------
    formula, data, q
        As for `bqr`. Random effects may be nested or crossed.
    **keywords
        ``weights`` and ``missing``; for random effects ``groups``, ``re_formula`` and ``re_cov``.

    Returns
    -------
    model
        `EMQuantReg`, or `MixedEMQuantReg` with random effects.
    """
    design = _read(formula, data, q, "continuous", keywords)
    return (ordqr.MixedEMQuantReg if design.random else ordqr.EMQuantReg)(design, q=q, **keywords)


def ptqr(formula: str, data: Any, q: Any = 0.5, **keywords: Any) -> Any:
    """Set up a Polya tree quantile regression: all quantiles from one model, never crossing.

    Parameters
    ----------
    formula, data, q
        As for `bqr`, without random effects.
    **keywords
        ``scale_formula``, ``prior``, ``depth``, ``concentration`` and ``missing``.

    Returns
    -------
    PolyaTreeQuantReg
    """
    return ordqr.PolyaTreeQuantReg.from_formula(formula, data, q, **keywords)


def pmqr(formula: str, data: Any, q: Any = 0.5, **keywords: Any) -> Any:
    """Set up a pattern-mixture quantile regression for visits with monotone dropout.

    Parameters
    ----------
    formula : str
        ``"y1 + y2 + y3 ~ x"`` for wide data, or ``"y ~ x"`` with ``groups`` and ``time`` for long.
    data, q
        As for `bqr`.
    **keywords
        ``sensitivity`` (how dropouts differ from those who stay), ``dropout`` (the terms on
        which the chance of each pattern depends), ``groups``, ``time`` and ``missing``.

    Returns
    -------
    PatternMixtureQuantReg
    """
    return ordqr.PatternMixtureQuantReg.from_formula(formula, data, q, **keywords)


def load(path: str | os.PathLike, namespace: Mapping[str, Any] | None = None) -> Any:
    """Read results that ``save`` wrote.

    Loading runs nothing from the file. Predicting for new rows or plotting a fit evaluates its
    formula, which is Python code, so do that only with files that you trust.

    Parameters
    ----------
    path : str or path
    namespace : dict, optional
        Your own functions that the formula calls, which are not saved. The default is the names
        that the calling line can see.

    Raises
    ------
    FormatError
        If the file is truncated, not one of ours, or from a newer format.
    """
    name, content = storage.read(path)
    if name not in ordqr._MODELS:
        raise FormatError(f"{path} holds a {name}, which needs a newer ordqr. Upgrade.")
    names = caller_namespace(namespace)
    try:
        for terms in content["design"].formulas:
            terms.variables |= {k: names.get(k) for k, v in terms.variables.items() if v is None}
        model = getattr(ordqr, name)._rebuild(content["design"], content["q"], content["settings"])
        return model._wrap(content["estimates"], content["several"])
    except storage.BAD_CONTENT as error:
        raise storage.damaged(path, error) from error
