"""From Numba's code to LLVM's, in fewer instructions.

Numba keeps variables on the stack, and copies an array's whole record there for each use. LLVM removes all of that,
but it is most of what has to be written, parsed and optimised. So is the code that unpacks Python's arguments.
"""

from collections import Counter
from typing import Any

from llvmlite.ir import Function, FunctionType, IRBuilder
from numba import types
from numba.core import cgutils, ir, lowering
from numba.core.compiler_machinery import register_pass
from numba.core.typed_passes import NativeLowering

from torch_tsne.kernels.numba.lanes import field


def _unpacked(context: Any, api: Any, kind: Any, given: Any) -> Any:
    """Return a Python object's value, with no branch for errors: the dispatcher has checked its type."""
    b = api.builder
    if isinstance(kind, types.BaseTuple):
        items = [_unpacked(context, api, each, api.tuple_getitem(given, k)) for k, each in enumerate(kind)]
        return context.make_tuple(b, kind, items)
    if isinstance(kind, types.Array):
        record = b.alloca(context.get_value_type(kind))
        api.numba_array_adaptor(given, b.bitcast(record, api.voidptr))
        return b.load(record)
    if isinstance(kind, types.Integer):
        return context.cast(b, api.long_as_longlong(given), types.int64, kind)
    if isinstance(kind, types.Float):
        return context.cast(b, api.float_as_double(given), types.float64, kind)
    if isinstance(kind, types.Boolean):
        return cgutils.is_true(b, api.object_istrue(given))
    if kind == types.none:
        return context.get_dummy_value()
    raise TypeError(f"A loop takes arrays, numbers, None and tuples of those, not {kind}.")


def _element(lower: Any, array: Any, index: Any) -> Any:
    """Return the address of array[index] if that is a number in a contiguous array, or else None."""
    if index is None:
        return None
    kind, kinds, b = lower.typeof(array.name), lower.typeof(index.name), lower.builder
    is_tuple = isinstance(kinds, types.BaseTuple)
    kinds = tuple(kinds) if is_tuple else (kinds,)
    if not (
        isinstance(kind, types.Array)
        and (kind.layout, kind.ndim) == ("C", len(kinds))
        and isinstance(kind.dtype, types.Number)
        and all(isinstance(each, types.Integer) for each in kinds)
    ):
        return None
    record, given = lower.loadvar(array.name), lower.loadvar(index.name)
    places = cgutils.unpack_tuple(b, given, len(kinds)) if is_tuple else [given]
    shape, flat = field(lower.context, b, kind, record, "shape"), None
    for axis, (place, each) in enumerate(zip(places, kinds, strict=True)):
        place = lower.context.cast(b, place, each, types.intp if each.signed else types.uintp)
        length = b.extract_value(shape, axis)
        if each.signed:
            place = b.select(b.icmp_signed("<", place, place.type(0)), b.add(place, length), place)
        flat = place if flat is None else b.add(b.mul(flat, length), place)
    return b.gep(field(lower.context, b, kind, record, "data"), [flat])


class _Lower(lowering.Lower):
    def init(self) -> None:
        super().init()
        # In SSA form, a variable's only assignment runs before each use. It must also be emitted before them.
        assigned, early = Counter[str](), set[str]()
        for block in self.blocks.values():
            for statement in block.body:
                names = [each.name for each in statement.list_vars()]
                if isinstance(statement, ir.Assign):
                    names.remove(statement.target.name)
                early.update(name for name in names if name not in assigned)
                if isinstance(statement, ir.Assign):
                    assigned[statement.target.name] += 1
        self._singly_assigned_vars = {name for name, count in assigned.items() if count == 1} - early

    def _find_singly_assigned_variable(self) -> None:
        self._blk_local_varmap: dict[str, Any] = {}

    def lower_getitem(self, result: Any, expression: Any, array: Any, index: Any, signature: Any) -> Any:
        if (address := _element(self, array, index)) is None:
            return super().lower_getitem(result, expression, array, index, signature)
        kind = self.typeof(array.name)
        number = self.builder.load(address, align=None if kind.aligned else 1)
        return self.context.cast(self.builder, number, kind.dtype, result)

    def lower_setitem(self, array: Any, index: Any, value: Any, signature: Any) -> Any:
        if (address := _element(self, array, index)) is None:
            return super().lower_setitem(array, index, value, signature)
        kind, b = self.typeof(array.name), self.builder
        number = self.context.cast(b, self.loadvar(value.name), self.typeof(value.name), kind.dtype)
        return b.store(number, address, align=None if kind.aligned else 1)

    def create_cpython_wrapper(self, release_gil: bool = True) -> None:
        """Emit what Python calls, for a function that returns nothing. It runs without the interpreter's lock."""
        context, described = self.context, self.fndesc
        module, thing = context.create_module("wrapper"), context.get_value_type(types.pyobject)
        wrapper = Function(module, FunctionType(thing, [thing] * 3), described.llvm_cpython_wrapper_name)
        b = IRBuilder(wrapper.append_basic_block())
        api, kinds, given = context.get_python_api(b), described.argtypes, wrapper.args[1]
        values = [_unpacked(context, api, kind, api.tuple_getitem(given, k)) for k, kind in enumerate(kinds)]
        with b.if_then(cgutils.is_not_null(b, api.err_occurred())):
            b.ret(thing(None))
        thread = api.save_thread()
        context.call_internal_no_propagate(b, described, described.restype(*kinds), values)
        api.restore_thread(thread)
        b.ret(api.make_none())
        self.library.add_ir_module(module)


@register_pass(mutates_CFG=True, analysis_only=False)
class Lowering(NativeLowering):
    """Numba's pass, with the above."""

    _name = f"torch_tsne_{id(_Lower)}"  # Numba refuses a name twice, and a module can be loaded again
    lowering_class = _Lower
