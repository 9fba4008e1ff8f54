"""Checks of a pattern mixture, and remarks on how it was fitted."""

from collections.abc import Sequence

import numpy as np
from scipy import stats

from ordqr.design.messages import counted, listed
from ordqr.engines.dropout.pattern_fitted import FittedMixture
from ordqr.engines.dropout.pattern_mixture import PatternMixture, fewest_subjects
from ordqr.exceptions import Note

# A sound model is warned of about this often by each check.
FALSE_ALARMS = 0.001


def small_patterns(problem: PatternMixture, visits: Sequence[str]) -> list[Note]:
    """Remark on the patterns that borrow their first-visit slopes and SD."""
    small = [visits[last] for last in problem.panel.last[~problem.large]]
    if not small or len(problem.counts) == 1:
        return []
    text = (
        f"Those last seen at {listed(small)} are too few (under "
        f"{fewest_subjects(problem.origin.shape[1])}) or too alike for first-visit slopes of their "
        "own. Such a pattern keeps an intercept only, and shares a pooled SD."
    )
    return [Note(text, "remark")]


def dropout_depends_on_covariates(problem: PatternMixture) -> list[Note]:
    """Score-test whether patterns differ in the covariates that their probabilities ignore."""
    _, Z, W, pattern, *_ = problem.panel
    df = (len(problem.counts) - 1) * (Z.shape[1] - W.shape[1])
    if df == 0:
        return []
    ignored = Z - W @ (W.T @ Z / len(Z))
    sums = np.array([np.bincount(pattern, column) for column in ignored.T])
    p_value = stats.chi2.sf((sums**2 / problem.counts).sum(), df)
    if p_value > 0.05:
        return []
    text = (
        f"The dropout pattern depends on covariates that its probabilities ignore (p = "
        f"{p_value:.1g}), which can bias the coefficients. Name them, as in dropout='~ treatment'."
    )
    return [Note(text, "model" if p_value < FALSE_ALARMS else "remark")]


def off_quantile(fitted: FittedMixture, visits: Sequence[str]) -> list[Note]:
    """Warn when the share of responses below the fit is not q, as skewed errors make it."""
    below, q = fitted.below(), fitted.problem.panel.q
    n, shares = len(below), below.mean(axis=0)
    # Binomial tails, since few responses may lie beyond an extreme quantile.
    tails = np.minimum(
        stats.binom.cdf(np.ceil(n * shares), n, q), stats.binom.sf(np.floor(n * shares) - 1, n, q)
    )
    worst = int(tails.argmin())
    if 2 * len(visits) * tails[worst] > FALSE_ALARMS:
        return []
    text = (
        f"At {visits[worst]!r}, {shares[worst]:.1%} of responses lie below the fit, not "
        f"{100 * q:g}%. The model needs normal errors and a linear quantile: see "
        "plot_residual_qq(), and consider transforming the response or milder sensitivity values."
    )
    return [Note(text)]


def unattainable(fitted: FittedMixture, converged: bool) -> list[Note]:
    """Warn when there is no maximum, or the quantile constraints cannot hold for everyone."""
    notes, anchored = [], fitted.problem.panel.anchored
    if not converged:
        advice = "use shift in place of mean_change" if anchored else "use fewer terms or visits"
        text = (
            "The likelihood has no clear maximum, so the estimates and intervals are unreliable. "
            f"Try a less extreme q or sensitivity value, or {advice}."
        )
        notes.append(Note(text, "convergence"))
    if count := int(fitted.unconstrained().sum()):
        text = (
            f"At the covariates of {counted(count, 'subject')}, mean_change alone puts too many "
            "dropouts on one side of the fitted line for it to be the quantile. Use shift in its "
            "place, or a q nearer 0.5."
        )
        notes.append(Note(text))
    return notes
