"""How kernels are compiled: on first use, cached on disk, and releasing the GIL."""

from collections.abc import Callable
from typing import Any, TypeVar

import numba

Function = TypeVar("Function", bound=Callable[..., Any])


def _compile(function: Function, **options: Any) -> Any:
    options |= {"nogil": True, "error_model": "numpy"}
    try:
        return numba.njit(function, cache=True, **options)
    except RuntimeError:
        # Neither the install folder nor the user's cache folder is writable.
        return numba.njit(function, **options)


def kernel(function: Function) -> Function:
    """Compile `function` with strict floating-point arithmetic."""
    # Left unset, fastmath would be inherited from whichever caller is compiled first.
    return _compile(function, fastmath=False)


def fast_kernel(function: Function) -> Function:
    """Compile `function` so that its sums vectorise. Infinities and NaN keep their meaning."""
    return _compile(function, fastmath={"reassoc", "contract", "nsz", "arcp"})


def inlined(function: Function) -> Function:
    """Compile a function of numbers that always becomes part of the loop that calls it."""
    return _compile(function, forceinline=True, fastmath={"contract"})
