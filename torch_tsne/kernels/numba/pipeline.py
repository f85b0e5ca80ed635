"""Numba's compiler, less the work that our kernels do not need.

Left to itself, Numba optimises each function three times and makes machine code of it, and then does the same to
each caller with that function inside. Here a loop and its helpers stay LLVM's raw code until they meet in an entry.
"""

from collections.abc import Callable
from functools import cache
from typing import Any

from numba.core import compiler
from numba.core.codegen import JITCodeLibrary
from numba.core.registry import cpu_target
from numba.core.runtime import rtsys
from numba.core.typed_passes import NativeLowering

from torch_tsne.kernels.numba.lowering import Lowering

# For what kernels do not use: closures, `with`, `raise`, literal values, arrays as operands, and reference counts.
_NEEDLESS_PASSES = {
    "AnnotateTypes", "FindLiterallyCalls", "IRLegalization", "InlineClosureLikes", "InlineInlinables",
    "LiteralPropagationSubPipelinePass", "LiteralUnroll", "MakeFunctionToJitFunction",
    "NoPythonSupportedFeatureValidation", "NopythonRewrites", "RewriteDynamicRaises", "WithLifting",
}  # fmt: skip


class _Library(JITCodeLibrary):
    def add_linking_library(self, library: Any) -> None:
        if library is not rtsys.library:  # which allocates and counts references
            super().add_linking_library(library)

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._final_module.data_layout


class _Part(_Library):
    """Code that is only ever linked into a `_Whole`."""

    attribute: str

    def add_ir_module(self, module: Any) -> None:
        next(each for each in module.functions if each.blocks).attributes.add(self.attribute)
        super().add_ir_module(module)

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


class _Whole(_Library):
    """Code that can be called, which is optimised once."""

    def add_ir_module(self, module: Any) -> None:
        self.entries = {each.name for each in module.functions if each.blocks}  # the wrapper comes last
        super().add_ir_module(module)

    def _optimize_final_module(self) -> None:
        for function in self._final_module.functions:
            if not function.is_declaration and function.name not in self.entries:
                function.linkage = "internal"
        made = self._codegen._module_pass_manager()
        passes, *builder = made if isinstance(made, tuple) else (made,)  # Numba 0.61 has no builder
        passes.run(self._final_module, *builder)


class _CachedTyping:
    """A typing context that resolves each call once. Numba's tries every `+` that it knows, each time."""

    def __init__(self, context: Any) -> None:
        self._context, self._calls = context, dict[Any, Any]()

    def __getattr__(self, name: str) -> Any:
        return getattr(self._context, name)

    def resolve_function_type(self, function: Any, arguments: Any, keywords: Any) -> Any:
        key = function, *arguments, *dict(keywords).items()
        if key not in self._calls:
            self._calls[key] = self._context.resolve_function_type(function, arguments, keywords)
        return self._calls[key]


_cached_typing = cache(_CachedTyping)


class ShortPipeline(compiler.Compiler):
    def define_pipelines(self) -> Any:
        state = self.state
        if state.library is None:
            state.library = _Whole(state.targetctx.codegen(), state.func_id.func_qualname)
            state.library.enable_object_caching()
        (manager,) = super().define_pipelines()
        manager.passes = [
            (Lowering if each is NativeLowering else each, description)
            for each, description in manager.passes
            if each.__name__ not in _NEEDLESS_PASSES
        ]
        state.typingctx = _cached_typing(state.typingctx)
        manager.finalize()
        return [manager]


def raw_part(function: Callable[..., Any], kinds: Any, options: dict[str, Any], attribute: str) -> Any:
    """Return a function as LLVM's code for arguments of these types, with an attribute that rules its inlining."""
    flags = compiler.Flags()
    cpu_target.options.parse_as_flags(flags, {**options, "nopython": True})
    flags.no_compile = True
    contexts = cpu_target.typing_context, cpu_target.target_context
    library = _Part(cpu_target.target_context.codegen(), function.__name__)
    library.attribute = attribute
    return compiler.compile_extra(*contexts, function, kinds, None, flags, {}, library, ShortPipeline)
