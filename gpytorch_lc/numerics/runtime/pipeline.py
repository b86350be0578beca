"""numba's compiler, without the work that these loops do not need. Importing this loads numba.

Everything here uses numba's private parts, and only saves time. None of it is in force while other
code is compiled. `benchmarks.first_run` measures the gain.
"""

import gc
from collections import Counter
from types import SimpleNamespace
from typing import Any

from llvmlite.ir import MDValue
from numba import types
from numba.core import codegen, compiler, compiler_machinery, ir, lowering, typed_passes

# So a loop may hold no `with`, closure, comprehension or `literally`, nor fuse array expressions.
_IDLE_PASSES = {
    *("with_lifting", "inline_closure_likes", "make_function_op_code_to_jit_function"),
    *("nopython_rewrites", "find_literally", "literal_unroll", "LiteralPropagation"),
}
_PLAIN = types.float64, types.int64
_call_types: dict[Any, Any] = {}


class Pipeline(compiler.Compiler):
    def define_pipelines(self) -> list[Any]:
        [pipeline] = super().define_pipelines()
        pipeline.passes = [
            (_Lowering if step is typed_passes.NativeLowering else step, description)
            for step, description in pipeline.passes
            if step.name() not in _IDLE_PASSES
        ]
        return [pipeline]

    def compile_extra(self, function: Any) -> Any:
        """The compiled function. numba holds its compiler's lock until all is put back."""
        generator, collecting = self.state.targetctx.codegen(), gc.isenabled()
        if generator._library_class is _Library:  # A callee.
            return super().compile_extra(function)
        functions: Any = types.Function
        generator._library_class, functions.get_call_type = _Library, _call_type
        gc.disable()  # The compiler's many objects would set off full collections.
        try:
            return super().compile_extra(function)
        finally:
            del generator._library_class, functions.get_call_type
            if collecting:
                gc.enable()


def _call_type(function: Any, context: Any, args: Any, keywords: Any) -> Any:
    """The signature of a call. numba would search dozens of templates again at every `+`."""
    key = function, tuple(args), tuple(dict(keywords).items())
    if (signature := _call_types.get(key)) is None:
        signature = types.BaseFunction.get_call_type(function, context, args, keywords)
        if function.get_impl_key(signature) is function.typing_key:  # Else it depends on options.
            _call_types[key] = signature
    return signature


class _Lower(lowering.Lower):
    """Writes less for LLVM to undo."""

    def _is_counted(self, name: str) -> bool:
        model = self.context.data_model_manager[self.typeof(name)]
        return self.context.enable_nrt and model.contains_nrt_meminfo()

    def _find_singly_assigned_variable(self) -> None:
        """These need no room on the stack."""
        super()._find_singly_assigned_variable()
        lines = (line for block in self.blocks.values() for line in block.find_insts(ir.Assign))
        for name, count in Counter(line.target.name for line in lines).items():
            if count == 1 and not self._is_counted(name):
                self._singly_assigned_vars.add(name)

    def delvar(self, name: str) -> None:
        if self._is_counted(name):
            super().delvar(name)

    def _address(self, array: Any, index: Any) -> Any:
        """Of one entry of a plain array, in a third of numba's instructions. Otherwise None."""
        kind, given = self.typeof(array.name), self.typeof(index.name)
        axes = list(given) if isinstance(given, types.Tuple | types.UniTuple) else [given]
        plain = any(kind == types.Array(dtype, len(axes), "C") for dtype in _PLAIN)
        integers = all(isinstance(axis, types.Integer) for axis in axes)
        if not (plain and integers) or self.context.enable_boundscheck:
            return None
        build, model = self.builder, self.context.data_model_manager[kind]
        fields, index, flat = self.loadvar(array.name), self.loadvar(index.name), None
        shape = model.get(build, fields, "shape")
        for number, axis in enumerate(axes):
            at = index if axis is given else build.extract_value(index, number)
            at = self.context.cast(build, at, axis, types.intp)
            size = build.extract_value(shape, number)
            if axis.signed:
                at = build.select(build.icmp_signed("<", at, at.type(0)), build.add(at, size), at)
            flat = at if flat is None else build.add(build.mul(flat, size), at)
        return build.gep(model.get(build, fields, "data"), [flat])

    def lower_getitem(self, wanted: Any, line: Any, array: Any, index: Any, signature: Any) -> Any:
        if (address := self._address(array, index)) is None:
            return super().lower_getitem(wanted, line, array, index, signature)
        value = self.builder.load(address)
        return self.context.cast(self.builder, value, signature.return_type, wanted)

    def lower_setitem(self, array: Any, index: Any, value: Any, signature: Any) -> Any:
        if (address := self._address(array, index)) is None:
            return super().lower_setitem(array, index, value, signature)
        return self.builder.store(self._cast_var(value, signature.args[0].dtype), address)

    def pre_lower(self) -> None:
        super().pre_lower()
        kinds = self.fndesc.typemap.values()
        self.library.is_by_hand = any(getattr(kind, "is_by_hand", False) for kind in kinds)

    def post_block(self, block: Any) -> None:
        """Mark a jump back, so that LLVM does not unroll an `inner` loop of unknown length."""
        super().post_block(block)
        back = any(self.blkmap[label].instructions for label in block.terminator.get_targets())
        if back and self.flags.no_cpython_wrapper and not self.context.enable_nrt:
            loop = MDValue(self.module, [], str(len(self.module.metadata)))
            loop.operands = loop, self.module.add_metadata(["llvm.loop.unroll.runtime.disable"])
            self.builder.block.terminator.metadata["llvm.loop"] = loop


@compiler_machinery.register_pass(mutates_CFG=True, analysis_only=False)
class _Lowering(typed_passes.NativeLowering):
    _name, lowering_class = "gpytorch_lc_lowering", _Lower


class _Library(codegen.JITCodeLibrary):
    """One function's code. numba would optimise it and make machine code of it, and do both again
    within each caller. Here that happens only in a function that Python calls."""

    is_callee, is_by_hand = True, False
    _linking_libraries: list[Any]

    @property
    def codegen(self) -> Any:
        return SimpleNamespace(set_env=lambda *_: None) if self.is_callee else self._codegen

    def add_llvm_module(self, module: Any) -> None:
        if module.name == "wrapper":  # It only unpacks Python's arguments, so leave it as it is.
            self.is_callee = False
            for function in module.functions:
                if function.name.startswith("_ZN7cpython"):
                    function.add_function_attribute("noinline")
                    function.add_function_attribute("optnone")
        self._final_module.link_in(module)

    def finalize(self) -> None:
        if not self.is_callee:
            self._link()
            super().finalize()
        self._finalized = True

    def _get_module_for_linking(self) -> Any:
        """For a caller that numba compiles in its own way."""
        self._link()
        return super()._get_module_for_linking()

    def _link(self) -> None:
        """Take in every callee once, after all of its callers."""
        callees, self._linking_libraries = list(dict.fromkeys(self._linking_libraries)), []
        for callee in callees:
            callees += dict.fromkeys(callee._linking_libraries)
        for callee in reversed(dict.fromkeys(reversed(callees))):
            module = codegen.JITCodeLibrary._get_module_for_linking(callee)
            self._final_module.link_in(module, preserve=True)
            self._shared_module = None
            self.is_by_hand |= getattr(callee, "is_by_hand", False)

    def _optimize_final_module(self) -> None:
        """One pass in place of numba's two. Code in wide lanes is vectorised by hand already."""
        options = {"opt": 2, "loop_vectorize": not self.is_by_hand}
        passes, builder = self._codegen._module_pass_manager(**options)
        passes.run(self._final_module, builder)
