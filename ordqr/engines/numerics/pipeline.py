"""numba pipelines that compile kernels in about half the time.

numba optimises every function twice and makes machine code of it, and then does all that again in
each caller, into which it links the function's code. Here a callee is left for its callers to
finish, and they optimise once.

This reaches into numba's internals, so `jit.py` uses it only with the numba it was tested on.
"""

import copy
import gc
from typing import Any

from numba.core import codegen, compiler, targetconfig, typed_passes

from ordqr.engines.numerics.lowering import KernelLowering


def _helper_flags() -> Any:
    """Return the options that numba's own functions, such as `np.empty`, inherit from a kernel.

    It compiles them anew for each set of options that it meets.
    """
    flags: Any = compiler.Flags()
    flags.nrt, flags.error_model = True, "numpy"
    return flags


class _Library(codegen.JITCodeLibrary):
    """The code of a kernel that Python calls."""

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout
        for function in module.functions:
            if not function.is_declaration:
                passes, builder = self._codegen._function_pass_manager()
                passes.run(function, builder)

    def _optimize_final_module(self) -> None:
        # numba's first round only prunes reference counts, of which borrowing leaves few.
        passes, builder = self._codegen._module_pass_manager()
        passes.run(self._final_module, builder)


class _Unfinished(_Library):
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


class KernelCompiler(compiler.Compiler):
    """Compiles a function that Python can call."""

    library_class: Any = _Library

    def define_pipelines(self) -> Any:
        """Return numba's passes, with our own lowering."""
        (passes,) = super().define_pipelines()
        passes.passes = [
            (KernelLowering if each is typed_passes.NativeLowering else each, text)
            for each, text in passes.passes
        ]
        passes.finalize()
        return [passes]

    def _compile_core(self) -> Any:
        (passes,) = self.define_pipelines()
        with targetconfig.ConfigStack().enter(_helper_flags()):
            passes.run(self.state)
        return self.state.cr

    def compile_extra(self, func: Any) -> Any:
        """Return the result of compiling `func`."""
        self.state.library = self.library_class(self.state.targetctx.codegen(), func.__qualname__)
        self.state.library.enable_object_caching()
        # The compiler makes millions of objects, which the collector would scan again and again.
        collecting = gc.isenabled()
        gc.disable()
        try:
            return super().compile_extra(func)
        finally:
            if collecting:
                gc.enable()


class CalleeCompiler(KernelCompiler):
    """Compiles a function as far as intermediate code."""

    library_class = _Unfinished
