"""Eight or sixteen floats at a time, for compiled code.

Rows of a few dozen numbers are too short for the compiler to vectorise loops over them. `load`
gives a value that takes +, −, * and / with its like or with a number, and `store` puts one back.
The arrays must be C-ordered float64, with their last axis `padded`. Nothing checks the bounds.
"""

from __future__ import annotations

import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

from blm_fn._jit import jit

LANES, WIDE_LANES = 8, 16


class _Lanes(types.Type):  # type: ignore[misc]
    def __init__(self, width: int) -> None:
        super().__init__(f"blm_fn.Lanes({width})")
        self.width = width


def _vector(lanes: _Lanes) -> Any:
    return ir.VectorType(ir.DoubleType(), lanes.width)


register_model(_Lanes)(lambda manager, kind: models.PrimitiveModel(manager, kind, _vector(kind)))


@jit
def padded(size: int) -> int:
    """The least multiple of `LANES` that holds `size` numbers."""
    return -(-size // LANES) * LANES


def _address(context: Any, builder: Any, signature: Any, arguments: Any, lanes: _Lanes) -> Any:
    array_type, index_type = signature.args[:2]
    array = context.make_array(array_type)(context, builder, arguments[0])
    given = zip(cgutils.unpack_tuple(builder, arguments[1]), index_type, strict=True)
    index = [context.cast(builder, value, kind, types.intp) for value, kind in given]
    first = cgutils.get_item_pointer(context, builder, array_type, array, index)
    return builder.bitcast(first, _vector(lanes).as_pointer())


def _spread(context: Any, builder: Any, value: Any, kind: Any, lanes: _Lanes) -> Any:
    if kind == lanes:
        return value
    number, zero = context.cast(builder, value, kind, types.float64), ir.IntType(32)(0)
    first = builder.insert_element(_vector(lanes)(None), number, zero)
    return builder.shuffle_vector(first, first, ir.VectorType(zero.type, lanes.width)(None))


def _load_and_zeros(lanes: _Lanes) -> tuple[Any, Any]:
    def load(_: Any, array: Any, index: Any) -> Any:
        def code(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return builder.load(_address(context, builder, signature, arguments, lanes), align=8)

        return (lanes(array, index), code) if array.layout == "C" else None

    def zeros(_: Any) -> Any:
        return lanes(), lambda *_: _vector(lanes)(None)

    return intrinsic(load), intrinsic(zeros)


def _store(_: Any, array: Any, index: Any, value: Any) -> Any:
    def code(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(
            arguments[2], _address(context, builder, signature, arguments, value), align=8
        )
        return context.get_dummy_value()

    return (types.none(array, index, value), code) if array.layout == "C" else None


def _sqrt(_: Any, value: Any) -> Any:
    def code(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind = ir.FunctionType(_vector(value), [_vector(value)])
        root = cgutils.get_or_insert_function(builder.module, kind, f"llvm.sqrt.v{value.width}f64")
        return builder.call(root, arguments)

    return value(value), code


load, zeros = _load_and_zeros(_Lanes(LANES))
wide_load, wide_zeros = _load_and_zeros(_Lanes(WIDE_LANES))
store, sqrt = intrinsic(_store), intrinsic(_sqrt)


def _define(symbol: Any, instruction: str) -> None:
    def typed(_: Any, a: Any, b: Any) -> Any:
        lanes = a if isinstance(a, _Lanes) else b

        def code(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            operands = zip(arguments, signature.args, strict=True)
            vectors = [_spread(context, builder, value, kind, lanes) for value, kind in operands]
            return getattr(builder, instruction)(*vectors, flags=["contract"])

        return lanes(a, b), code

    def implementation(a: Any, b: Any) -> Any:
        ours = isinstance(a, _Lanes) or isinstance(b, _Lanes)
        return (lambda a, b: apply(a, b)) if ours else None

    apply = intrinsic(typed)
    overload(symbol, strict=False)(implementation)


for _symbol, _instruction in (
    (operator.add, "fadd"),
    (operator.sub, "fsub"),
    (operator.mul, "fmul"),
    (operator.truediv, "fdiv"),
):
    _define(_symbol, _instruction)
