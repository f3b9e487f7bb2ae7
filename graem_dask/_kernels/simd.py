"""A numba type for 16 float32 lanes, so that kernels can hold vectors in registers.

LLVM maps it to one AVX-512 register, two AVX2 ones or four NEON ones. Positions are flat offsets
into C-contiguous arrays, and are not checked.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

from graem_dask._kernels.lanes import LANES, TILE

_VECTOR = ir.VectorType(ir.FloatType(), LANES)
_INT32 = ir.IntType(32)


class _Lanes(types.Type):  # type: ignore[misc]
    """The numba type of a vector of LANES float32 values."""

    def __init__(self) -> None:
        super().__init__(name="Lanes")


class _LanesModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _VECTOR)


register_model(_Lanes)(_LanesModel)
_LANES = _Lanes()
_TILE = types.UniTuple(_LANES, TILE)


def _operation(result: Any, *parameters: Any) -> Callable[[Any], Any]:
    """Make an intrinsic from a function that emits its IR.

    A parameter of None is an array and a position, which the function receives as one address.
    """

    def declare(emit: Any) -> Any:
        def codegen(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            given = zip(args, signature.args, strict=True)
            values = []
            for parameter in parameters:
                value, kind = next(given)
                if parameter is None:
                    data = context.make_array(kind)(context, builder, value).data
                    values.append(
                        builder.gep(data, [context.cast(builder, *next(given), types.intp)])
                    )
                else:
                    values.append(context.cast(builder, value, kind, parameter))
            emitted = emit(builder, *values)
            return context.get_dummy_value() if result is types.void else emitted

        # numba reads the number of arguments from the typing function's signature.
        typers = {
            0: lambda _: (result(), codegen),
            1: lambda _, a: (result(a), codegen),
            2: lambda _, a, b: (result(a, b), codegen),
            3: lambda _, a, b, c: (result(a, b, c), codegen),
            4: lambda _, a, b, c, d: (result(a, b, c, d), codegen),
        }
        typer = typers[len(parameters) + parameters.count(None)]
        typer.__name__ = emit.__name__
        return intrinsic(typer)

    return declare


def _broadcast(builder: Any, scalar: Any) -> Any:
    """Emit IR that broadcasts a scalar to every lane."""
    first = builder.insert_element(_VECTOR(ir.Undefined), scalar, _INT32(0))
    return builder.shuffle_vector(first, first, ir.VectorType(_INT32, LANES)(None))


def _as_vector(builder: Any, address: Any) -> Any:
    """Emit IR that casts an address to a pointer to a vector."""
    return builder.bitcast(address, _VECTOR.as_pointer())


def _call(builder: Any, name: str, result: Any, *args: Any) -> Any:
    """Emit a call of the LLVM intrinsic `name`, whose return type is `result`."""
    kind = ir.FunctionType(result, [argument.type for argument in args])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), args)


@_operation(_LANES, None)
def load(builder: Any, address: Any) -> Any:
    """`load(array, offset)` reads LANES consecutive values, which need not be aligned."""
    return builder.load(_as_vector(builder, address), align=4)


@_operation(types.void, None, _LANES)
def store(builder: Any, address: Any, vector: Any) -> None:
    """`store(array, offset, vector)` writes LANES consecutive values."""
    builder.store(vector, _as_vector(builder, address), align=4)


@_operation(types.void, None)
def prefetch(builder: Any, address: Any) -> None:
    """`prefetch(array, offset)` asks the CPU to bring that entry into its cache for reading."""
    pointer = builder.bitcast(address, ir.IntType(8).as_pointer())
    read, keep_near, data = _INT32(0), _INT32(3), _INT32(1)
    _call(builder, "llvm.prefetch.p0", ir.VoidType(), pointer, read, keep_near, data)


@_operation(_LANES, types.float32)
def splat(builder: Any, scalar: Any) -> Any:
    """Return a vector with `scalar` in every lane."""
    return _broadcast(builder, scalar)


@_operation(_LANES, types.uint16)
def signs(builder: Any, bits: Any) -> Any:
    """Lane k is +1 where bit k is set, and -1 elsewhere."""
    mask = builder.bitcast(bits, ir.VectorType(ir.IntType(1), LANES))
    return builder.select(mask, _VECTOR([1.0] * LANES), _VECTOR([-1.0] * LANES))


@_operation(_LANES, _LANES)
def sqrt(builder: Any, vector: Any) -> Any:
    return _call(builder, f"llvm.sqrt.v{LANES}f32", _VECTOR, vector)


@_operation(_LANES, _LANES, _LANES)
def at_least(builder: Any, vector: Any, floor: Any) -> Any:
    """Return the lane-wise maximum of `vector` and `floor`. A NaN in `vector` stays."""
    return builder.select(builder.fcmp_ordered("<", vector, floor), floor, vector)


@_operation(types.float32, _LANES)
def total(builder: Any, vector: Any) -> Any:
    """Return the sum of a vector's lanes, added pairwise."""
    width = LANES
    while width := width // 2:
        upper = ir.VectorType(_INT32, LANES)([(lane + width) % LANES for lane in range(LANES)])
        vector = builder.fadd(vector, builder.shuffle_vector(vector, vector, upper))
    return builder.extract_element(vector, _INT32(0))


@_operation(_TILE)
def empty_tile(builder: Any) -> Any:
    """Return a tile of TILE zero vectors, to accumulate in."""
    return ir.ArrayType(_VECTOR, TILE)(None)


@_operation(_TILE, _TILE, None, _LANES)
def add_outer(builder: Any, tile: Any, address: Any, vector: Any) -> Any:
    """Add to the tile the outer product of TILE consecutive scalars and a vector."""
    for row in range(TILE):
        scalar = _broadcast(builder, builder.load(builder.gep(address, [_INT32(row)])))
        before = builder.extract_value(tile, row)
        after = _call(builder, f"llvm.fmuladd.v{LANES}f32", _VECTOR, scalar, vector, before)
        tile = builder.insert_value(tile, after, row)
    return tile


@_operation(types.void, None, _TILE)
def store_tile(builder: Any, address: Any, tile: Any) -> None:
    """Write a tile's TILE vectors one after another, from the address on."""
    for row in range(TILE):
        target = _as_vector(builder, builder.gep(address, [_INT32(row * LANES)]))
        builder.store(builder.extract_value(tile, row), target, align=4)


def _define_operator(python_operator: Any, instruction: str) -> None:
    """Overload a Python operator for two vectors, as the lane-wise LLVM `instruction`."""

    @_operation(_LANES, _LANES, _LANES)
    def apply(builder: Any, left: Any, right: Any) -> Any:
        return getattr(builder, instruction)(left, right, flags=("contract",))

    def choose(left, right):  # type: ignore[no-untyped-def]  # noqa: ANN001, ANN202
        return (lambda left, right: apply(left, right)) if left == right == _LANES else None

    overload(python_operator, jit_options={"forceinline": True, "no_cfunc_wrapper": True})(choose)


_define_operator(operator.add, "fadd")
_define_operator(operator.sub, "fsub")
_define_operator(operator.mul, "fmul")
_define_operator(operator.truediv, "fdiv")
