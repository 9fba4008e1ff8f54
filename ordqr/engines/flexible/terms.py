"""Any number of random terms, as α = Lη with η standard normal and Ψ = LLᵀ.

L's diagonal may take either sign, so a variance near zero is no boundary. Hamiltonian steps hold
η's distribution still, which suits groups that say little. The moves here hold α or the fit still,
which suits those that say much; the two together are Yu and Meng's (2011) interweaving.
"""

import math
from typing import NamedTuple

import numpy as np

from ordqr._typing import Array, IntArray
from ordqr.engines.effects.block import add_by_group
from ordqr.engines.effects.covariance import (
    FULL,
    HALF_T_DF,
    ISOTROPIC,
    CovariancePrior,
    draw_covariance,
    invert,
    log_covariance_prior,
)
from ordqr.engines.numerics.jit import fast_kernel, kernel
from ordqr.engines.numerics.linalg import cholesky, dot

# The columns of `Terms.layout`.
SIZE, GROUPS, STRUCTURE, COLUMN, ROOT, EFFECTS = range(6)


class Terms(NamedTuple):
    """The random terms, one after another.

    Attributes
    ----------
    layout : ndarray
        For each term: its number of effects and of groups, Ψ's structure, and where it starts in
        `columns`, among the position's entries of L, and among the effects, which are (r, groups).
    columns, codes : ndarray
        Every term's z, and every term's group, along the rows.
    weights : ndarray
        For each effect, the power on its group's prior. A term's powers have mean 1.
    priors : ndarray
        For each term, its `CovariancePrior`: df, the half-t scale, and the matrix.
    """

    layout: IntArray
    columns: Array
    codes: Array
    weights: Array
    priors: Array


@kernel
def _prior(terms: Terms, t: int) -> CovariancePrior:
    r, row = terms.layout[t, SIZE], terms.priors[t]
    scale = np.empty((r, r))
    for k in range(r * r):
        scale[k // r, k % r] = row[2 + k]
    return CovariancePrior(terms.layout[t, STRUCTURE], row[0], scale, row[1])


@kernel
def _place(terms: Terms, t: int, k: int, j: int) -> int:
    """Return where entry (k, j ≤ k) of a term's L is in the position, or −1 if it is always 0."""
    first, structure = terms.layout[t, ROOT], terms.layout[t, STRUCTURE]
    if structure == FULL:
        return first + k * (k + 1) // 2 + j
    return -1 if j < k else first + (0 if structure == ISOTROPIC else k)


@kernel
def _root_and_cov(terms: Terms, t: int, position: Array) -> tuple[Array, Array]:
    r = terms.layout[t, SIZE]
    root, cov = np.zeros((r, r)), np.zeros((r, r))
    for k in range(r):
        for j in range(k + 1):
            at = _place(terms, t, k, j)
            root[k, j] = position[at] if at >= 0 else 0.0
        for j in range(k + 1):
            cov[k, j] = cov[j, k] = dot(root[k], root[j])
    return root, cov


@fast_kernel
def add_effects(terms: Terms, position: Array, effects: Array, linear: Array) -> None:
    """Set `effects` to α, from the η that ends `position`, and add zᵀα to each row's `linear`."""
    standard = position[position.size - effects.size :]
    for t in range(len(terms.layout)):
        groups, first, codes = terms.layout[t, GROUPS], terms.layout[t, EFFECTS], terms.codes[t]
        for k in range(terms.layout[t, SIZE]):
            alpha, z = effects[first + k * groups :], terms.columns[terms.layout[t, COLUMN] + k]
            for g in range(groups):
                alpha[g] = 0.0
            for j in range(k + 1):
                at = _place(terms, t, k, j)
                entry, eta = position[at] if at >= 0 else 0.0, standard[first + j * groups :]
                for g in range(groups):
                    alpha[g] += entry * eta[g]
            for i in range(linear.size):
                linear[i] += z[i] * alpha[codes[i]]


@kernel
def _log_root_prior(terms: Terms, t: int, position: Array, gradient: Array) -> float:
    """Return the log prior of a term's L, and add its gradient."""
    prior, (root, cov) = _prior(terms, t), _root_and_cov(terms, t, position)
    r, precision = len(root), invert(cov)[0]
    block, share = (
        r if prior.structure == FULL else 1,
        1.0 / r if prior.structure == ISOTROPIC else 1.0,
    )
    value, penalty = log_covariance_prior(prior, cov), prior.scale
    for k in range(r if prior.half_t > 0.0 else 0):
        rate = HALF_T_DF * precision[k, k] + 1.0 / prior.half_t**2
        penalty[k, k] += (HALF_T_DF + block) * HALF_T_DF / rate
    for k in range(r):
        # The Jacobian from Ψ to L.
        power = r - k if prior.structure == FULL else 1
        value += share * power * math.log(abs(root[k, k]))
        gradient[_place(terms, t, k, k)] += share * (power - prior.df - block - 1.0) / root[k, k]
        for j in range(0 if prior.structure == FULL else k, k + 1):
            for a in range(r):
                for b in range(r):
                    for c in range(r):
                        gradient[_place(terms, t, k, j)] += (
                            share * precision[k, a] * penalty[a, b] * precision[b, c] * root[c, j]
                        )
    return value


@fast_kernel
def add_gradient(terms: Terms, position: Array, on_linear: Array, gradient: Array) -> float:
    """Add the gradient in L and η, given that in each row's zᵀα; return their log prior."""
    dense = position.size - terms.weights.size
    standard, on_standard, value = position[dense:], gradient[dense:], 0.0
    for e in range(standard.size):
        on_standard[e] = -terms.weights[e] * standard[e]
        value += 0.5 * on_standard[e] * standard[e]
    for t in range(len(terms.layout)):
        groups, first = terms.layout[t, GROUPS], terms.layout[t, EFFECTS]
        value += _log_root_prior(terms, t, position, gradient)
        for k in range(terms.layout[t, SIZE]):
            on_alpha = np.zeros(groups)
            add_by_group(
                terms.codes[t], on_linear, terms.columns[terms.layout[t, COLUMN] + k], on_alpha
            )
            for j in range(k + 1):
                at = _place(terms, t, k, j)
                if at >= 0:
                    gradient[at] += dot(on_alpha, standard[first + j * groups :])
                    entry, on_eta = position[at], on_standard[first + j * groups :]
                    for g in range(groups):
                        on_eta[g] += entry * on_alpha[g]
    return value


@kernel
def _standardise(terms: Terms, t: int, root: Array, values: Array) -> None:
    """Multiply a term's part of `values`, which is laid out as the effects are, by L⁻¹."""
    groups, first = terms.layout[t, GROUPS], terms.layout[t, EFFECTS]
    for k in range(len(root)):
        own, inverse = values[first + k * groups :], 1.0 / root[k, k]
        for j in range(k):
            entry, done = root[k, j], values[first + j * groups :]
            for g in range(groups):
                own[g] -= entry * done[g]
        for g in range(groups):
            own[g] *= inverse


@kernel
def redraw_roots(rng: np.random.Generator, terms: Terms, effects: Array, position: Array) -> None:
    """Draw each Ψ given α, which is `effects`, and set L and η to match."""
    standard = position[position.size - effects.size :]
    for t in range(len(terms.layout)):
        root, cov = _root_and_cov(terms, t, position)
        r, groups, first = len(root), terms.layout[t, GROUPS], terms.layout[t, EFFECTS]
        weighted = np.empty((r, groups))
        for k in range(r):
            for g in range(groups):
                e = first + k * groups + g
                standard[e], weighted[k, g] = effects[e], effects[e] * math.sqrt(terms.weights[e])
        draw_covariance(rng, _prior(terms, t), cov, weighted)
        cholesky(cov)
        for k in range(r):
            for j in range(k + 1):
                # Each column of L keeps its sign, which the data cannot see.
                root[k, j] = cov[k, j] * math.copysign(1.0, root[j, j])
                if _place(terms, t, k, j) >= 0:
                    position[_place(terms, t, k, j)] = root[k, j]
        _standardise(terms, t, root, standard)


class Shifts(NamedTuple):
    """Changes of the parameters that leave every row's fit as it is.

    Attributes
    ----------
    theta, effects : ndarray
        Row m moves θ and α together, as when the intercept rises and every group's effect falls.
    pairs : ndarray
        For nested terms: the inner term and its effect, and the outer term and the same effect.
    parents : ndarray
        For each of `pairs`, each inner group's outer group.
    """

    theta: Array
    effects: Array
    pairs: IntArray
    parents: IntArray


@kernel
def propose_shift(
    rng: np.random.Generator, terms: Terms, along: Array, position: Array, change: Array
) -> float:
    """Draw how far to move α `along`, under its prior alone; set `change` to η's for a unit."""
    standard = position[position.size - change.size :]
    for e in range(change.size):
        change[e] = along[e]
    for t in range(len(terms.layout)):
        _standardise(terms, t, _root_and_cov(terms, t, position)[0], change)
    precision = score = 0.0
    for e in range(change.size):
        precision += terms.weights[e] * change[e] * change[e]
        score -= terms.weights[e] * change[e] * standard[e]
    return (score + math.sqrt(precision) * rng.standard_normal()) / precision


@kernel
def shift_nested(rng: np.random.Generator, terms: Terms, shifts: Shifts, position: Array) -> None:
    """Move each outer group's effect one way, and those of the groups within it the other."""
    standard = position[position.size - terms.weights.size :]
    for m in range(len(shifts.pairs)):
        sums = np.zeros((3, terms.layout[shifts.pairs[m, 2], GROUPS]))
        # The first two passes add up each outer group's conditional, and the last two move.
        for step in range(4):
            outer = step % 2
            t, k = shifts.pairs[m, 2 * outer], shifts.pairs[m, 2 * outer + 1]
            root, groups = _root_and_cov(terms, t, position)[0], terms.layout[t, GROUPS]
            change = np.zeros(len(root))
            for j in range(k, len(root)):
                change[j] = ((2.0 * outer - 1.0) * (j == k) - dot(root[j], change)) / root[j, j]
                for g in range(groups):
                    e, home = (
                        terms.layout[t, EFFECTS] + j * groups + g,
                        g if outer else shifts.parents[m, g],
                    )
                    if step < 2:
                        sums[0, home] += terms.weights[e] * change[j] ** 2
                        sums[1, home] -= terms.weights[e] * change[j] * standard[e]
                    else:
                        standard[e] += sums[2, home] * change[j]
            for g in range(groups if step == 1 else 0):
                sums[2, g] = (sums[1, g] + math.sqrt(sums[0, g]) * rng.standard_normal()) / sums[
                    0, g
                ]
