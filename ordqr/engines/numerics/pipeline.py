"""A numba pipeline for kernels that only other kernels call.

numba optimises every function and makes machine code of it, and then does both again in each
caller, into which it links the function's code. Here a callee is left for its callers to finish.
"""

import copy
from typing import Any

from numba.core import codegen, compiler


class _Unfinished(codegen.JITCodeLibrary):
    """Intermediate code that is only ever linked into other code."""

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalize_dynamic_globals()
        self._finalized = True

    @property
    def codegen(self) -> Any:
        # With no machine code there is no global variable in which to note the environment.
        unloaded = copy.copy(self._codegen)
        unloaded.set_env = lambda name, env: None  # type: ignore[attr-defined]
        return unloaded

    def get_pointer_to_function(self, name: str) -> int:
        return 0


class CalleeCompiler(compiler.Compiler):
    """Compiles a function as far as intermediate code."""

    def compile_extra(self, func: Any) -> Any:
        """Return the result of compiling `func`."""
        self.state.library = _Unfinished(self.state.targetctx.codegen(), func.__qualname__)
        return super().compile_extra(func)
