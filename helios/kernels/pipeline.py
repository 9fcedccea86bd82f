"""A shorter way through Numba's compiler. This file and `stored.py` extend Numba's private classes.

Numba fully optimizes every function and makes machine code for it, then does both again inside each caller.
A routine runs only inside kernels, so here it is only tidied, and the rest is done once, for the kernel.
"""

from copy import copy
from typing import Any

import llvmlite.binding as llvm
from numba.core import compiler
from numba.core.codegen import JITCodeLibrary
from numba.core.registry import CPUDispatcher, cpu_target
from numba.core.runtime import rtsys
from numba.core.typed_passes import NopythonRewrites
from numba.core.types.functions import BaseFunction
from numba.core.types.misc import unliteral
from numba.core.untyped_passes import InlineClosureLikes

# These look for whole-array expressions, closures and comprehensions, and kernels have none.
_NEEDLESS_PASSES = (InlineClosureLikes, NopythonRewrites)


class _KernelLibrary(JITCodeLibrary):
    def _optimize_functions(self, module: Any) -> None:
        """Numba's pass over each function only prunes reference counts, which its passes over the module do too."""
        module.data_layout = self._codegen._data_layout


class _RoutineLibrary(_KernelLibrary):
    def _optimize_final_module(self) -> None:
        """Shrinks the code before it is copied into every caller."""
        passes = llvm.create_new_module_pass_manager()
        passes.add_always_inliner_pass()
        passes.add_sroa_pass()
        passes.add_simplify_cfg_pass()
        passes.add_instruction_combine_pass()
        passes.add_simplify_cfg_pass()
        passes.add_global_dead_code_eliminate_pass()
        passes.run(self._final_module, self._codegen._pass_builder())

    def _finalize_final_module(self) -> None:
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        self._ensure_finalized()
        return 0

    @property
    def codegen(self) -> Any:
        return _WithoutMachineCode(self._codegen)


class _WithoutMachineCode:
    """Numba's code generator, but for the one call that writes into a function's machine code."""

    def __init__(self, codegen: Any) -> None:
        self._codegen = codegen

    def __getattr__(self, name: str) -> Any:
        return getattr(self._codegen, name)

    def set_env(self, name: str, environment: Any) -> None:
        pass


class KernelPipeline(compiler.Compiler):
    _library = _KernelLibrary

    def define_pipelines(self) -> list[Any]:
        state = self.state
        state.library = self._library(state.targetctx.codegen(), state.func_id.func_qualname)
        state.library.enable_object_caching()
        [pipeline] = super().define_pipelines()
        pipeline.passes = [(step, name) for step, name in pipeline.passes if step not in _NEEDLESS_PASSES]
        return [pipeline]


class _RoutinePipeline(KernelPipeline):
    _library = _RoutineLibrary


def set_up_numba() -> None:
    """What Numba otherwise does when the first kernel is loaded. It takes about half a second."""
    cpu_target.target_context.refresh()


def treat_numbas_functions_as_routines() -> None:
    """Such as `np.empty` and `min`. It is for a process that compiles nothing but our kernels."""
    context = cpu_target.target_context
    rtsys.initialize(context)  # Numba's allocator, which does need machine code of its own
    codegen = context.codegen()
    codegen.unserialize_library = copy(codegen).unserialize_library  # so do kernels that are loaded from disk
    codegen._library_class = _RoutineLibrary


def remember_operator_types() -> None:
    """Numba tries dozens of signatures at every `+` and `[]`, for the same few types. For the compiler process."""
    resolve, signatures = BaseFunction.get_call_type, {}

    def resolve_once(function: Any, context: Any, arguments: Any, keywords: Any) -> Any:
        if keywords or getattr(function.typing_key, "__module__", None) != "_operator":
            return resolve(function, context, arguments, keywords)
        key = (function, *arguments)
        if key not in signatures:
            signatures[key] = resolve(function, context, arguments, keywords)
        return signatures[key]

    BaseFunction.get_call_type = resolve_once


class Routine(CPUDispatcher):
    def __init__(self, function: Any, options: dict[str, Any]) -> None:
        options = options | {"nopython": True, "no_cpython_wrapper": True}
        super().__init__(function, targetoptions=options, pipeline_class=_RoutinePipeline)

    def get_call_template(self, arguments: Any, keywords: Any) -> Any:
        """Numba would compile a copy of the routine for each constant that is passed to it."""
        return super().get_call_template(tuple(map(unliteral, arguments)), keywords)

    def __call__(self, *arguments: Any) -> Any:
        """From Python it is the plain function, so a layout's accessors also take whole NumPy columns."""
        return self.py_func(*arguments)
