"""Kernels that borrow their arguments neither leak an array nor free one early."""

import gc
import weakref
from typing import NamedTuple

import numpy as np

from ordqr.engines.numerics.jit import kernel


class Pair(NamedTuple):
    left: np.ndarray
    right: np.ndarray


@kernel
def _row(pair, k):
    return pair.right[k]


@kernel
def _chosen(pair, fresh):
    values = pair.left[1:]
    if fresh:
        values = np.ones(3)[1:]
    view = values[:2]
    # If `view` did not own a reference, this would take the memory that it points to.
    clutter = np.zeros(3)
    return view, _row(pair, 1), pair.left[pair.left > clutter[0]]


def test_results_outlive_their_arguments_and_then_let_go():
    for fresh, expected in ((False, [1, 2]), (True, [1, 1])):
        pair = Pair(np.arange(3.0), np.eye(3))
        left, right = weakref.ref(pair.left), weakref.ref(pair.right)
        found = _chosen(pair, fresh)
        del pair
        gc.collect()
        assert [each.tolist() for each in found] == [expected, [0, 1, 0], [1, 2]]
        assert (left() is None) == fresh and right() is not None
        del found
        assert left() is None and right() is None
