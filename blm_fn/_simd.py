"""Eight floats at a time, for compiled code.

Rows of a few dozen numbers are too short for the compiler to vectorise loops over them. `load`
gives a value that takes +, − and * with its like or with a number, and `store` puts one back.
The arrays must be C-ordered float64, with their last axis `padded`. Nothing checks the bounds.
"""

import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

from blm_fn._jit import jit

LANES = 8
_VECTOR = ir.VectorType(ir.DoubleType(), LANES)


class _LanesType(types.Type):  # type: ignore[misc]
    pass


_lanes = _LanesType("blm_fn.Lanes")
register_model(_LanesType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))


@jit
def padded(size: int) -> int:
    """The least multiple of `LANES` that holds `size` numbers."""
    return -(-size // LANES) * LANES


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    array_type, index_type = signature.args[:2]
    array = context.make_array(array_type)(context, builder, arguments[0])
    given = zip(cgutils.unpack_tuple(builder, arguments[1]), index_type, strict=True)
    index = [context.cast(builder, value, kind, types.intp) for value, kind in given]
    first = cgutils.get_item_pointer(context, builder, array_type, array, index)
    return builder.bitcast(first, _VECTOR.as_pointer())


def _spread(context: Any, builder: Any, value: Any, kind: Any) -> Any:
    if kind == _lanes:
        return value
    number, zero = context.cast(builder, value, kind, types.float64), ir.IntType(32)(0)
    first = builder.insert_element(_VECTOR(None), number, zero)
    return builder.shuffle_vector(first, first, ir.VectorType(zero.type, LANES)(None))


def _load(_: Any, array: Any, index: Any) -> Any:
    def code(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments), align=8)

    return (_lanes(array, index), code) if array.layout == "C" else None


def _store(_: Any, array: Any, index: Any, value: Any) -> Any:
    def code(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _address(context, builder, signature, arguments), align=8)
        return context.get_dummy_value()

    return (types.none(array, index, _lanes), code) if array.layout == "C" else None


def _zeros(_: Any) -> Any:
    return _lanes(), lambda *_: _VECTOR(None)


load, store, zeros = intrinsic(_load), intrinsic(_store), intrinsic(_zeros)


def _define(symbol: Any, instruction: str) -> None:
    def typed(_: Any, a: Any, b: Any) -> Any:
        def code(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            operands = zip(arguments, signature.args, strict=True)
            vectors = [_spread(context, builder, value, kind) for value, kind in operands]
            return getattr(builder, instruction)(*vectors, flags=["contract"])

        return _lanes(a, b), code

    apply = intrinsic(typed)
    overload(symbol)(lambda a, b: (lambda a, b: apply(a, b)) if _lanes in (a, b) else None)


for _symbol, _instruction in (
    (operator.add, "fadd"),
    (operator.sub, "fsub"),
    (operator.mul, "fmul"),
):
    _define(_symbol, _instruction)
