"""Vector instructions for the compiled kernels, where Numba would not find them itself.

They are portable LLVM: a processor with narrower registers runs each as several instructions.
Arrays must be C-contiguous, and nothing checks their bounds.
Numba's cache watches only `compiled.py`, so touch that file after changing this one.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model


@intrinsic
def popcount(context: Any, word: Any) -> Any:
    return word(word), lambda context, builder, signature, args: builder.ctpop(args[0])


def _row_adder(width: int) -> Any:
    """Make an intrinsic that adds rows of this width.

    The width is not its argument, because Numba 0.57 does not pass a constant to an intrinsic as a literal.
    """

    @intrinsic
    def add_rows(context: Any, out: Any, to: Any, base: Any, offset: Any, terms: Any, rows: Any) -> Any:
        """out[to] = base[offset] + the sum of terms[row] over a tuple of rows, in flat arrays of rows `width` wide."""

        def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
            vector = ir.VectorType(ir.DoubleType(), width)

            def address(array: int, row: Any) -> Any:
                data = context.make_array(signature.args[array])(context, builder, args[array]).data
                return builder.bitcast(builder.gep(data, [builder.mul(row, row.type(width))]), vector.as_pointer())

            places = [address(2, args[3]), *(address(4, row) for row in cgutils.unpack_tuple(builder, args[5]))]
            addends = [builder.load(place, align=8) for place in places]
            while len(addends) > 1:  # as a tree, so that no addition waits for all the others
                addends.append(builder.fadd(addends.pop(0), addends.pop(0)))
            builder.store(addends[0], address(0, args[1]), align=8)

        return types.void(out, types.intp, base, types.intp, terms, types.UniTuple(types.intp, len(rows))), generate

    return add_rows


add_rows_of_4 = _row_adder(4)
add_rows_of_8 = _row_adder(8)


# Eight floats as one SIMD value, so that a loop can carry them in registers. Each is a *lane*, as LLVM calls it.

LANES = 8  # float64 in 512 bits
_DOUBLES = ir.VectorType(ir.DoubleType(), LANES)


class _Lanes(types.Type):
    pass


_lanes = _Lanes(f"{__name__}.lanes")
register_model(_Lanes)(lambda manager, kind: models.PrimitiveModel(manager, kind, _DOUBLES))


def _lanes_address(context: Any, builder: Any, kind: Any, array: Any, start: Any) -> Any:
    data = context.make_array(kind)(context, builder, array).data
    return builder.bitcast(
        builder.gep(data, [start]), ir.VectorType(context.get_data_type(kind.dtype), LANES).as_pointer()
    )


@intrinsic
def load_lanes(context: Any, array: Any, start: Any) -> Any:
    """Load a vector from a flat position in an array of float32 or float64."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        loaded = builder.load(_lanes_address(context, builder, array, *args), align=4)
        return loaded if array.dtype == types.float64 else builder.fpext(loaded, _DOUBLES)

    return _lanes(array, types.intp), generate


@intrinsic
def store_lanes(context: Any, array: Any, start: Any, values: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.store(args[2], _lanes_address(context, builder, array, *args[:2]), align=8)

    return types.void(array, types.intp, _lanes), generate


@intrinsic
def copy_lanes(context: Any, out: Any, to: Any, array: Any, start: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        loaded = builder.load(_lanes_address(context, builder, array, *args[2:]), align=4)
        builder.store(loaded, _lanes_address(context, builder, out, *args[:2]), align=4)

    return types.void(out, types.intp, array, types.intp), generate


@intrinsic
def in_every_lane(context: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        first = builder.insert_element(_DOUBLES(None), args[0], ir.IntType(32)(0))
        return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), LANES)(None))

    return _lanes(types.float64), generate


def _lane_by_lane(operation: Callable[[Any, Any, Any], Any]) -> Any:
    @intrinsic
    def apply(context: Any, left: Any, right: Any) -> Any:
        return _lanes(_lanes, _lanes), lambda context, builder, signature, args: operation(builder, *args)

    return apply


plus = _lane_by_lane(ir.IRBuilder.fadd)
minus = _lane_by_lane(ir.IRBuilder.fsub)
times = _lane_by_lane(ir.IRBuilder.fmul)
over = _lane_by_lane(ir.IRBuilder.fdiv)
larger = _lane_by_lane(lambda builder, left, right: builder.select(builder.fcmp_ordered(">", left, right), left, right))


@intrinsic
def common_bits(context: Any, left: Any, left_rows: Any, right: Any, right_rows: Any) -> Any:
    """For each of 4 rows of `left` and each of 4 of `right`, the bits that both have. Rows are multiples of 64 bytes.

    Sixteen sums at once use each loaded vector four times, and still fit the registers.
    """

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        word = ir.IntType(64)
        vector = ir.VectorType(word, 8)
        count, total = (
            cgutils.get_or_insert_function(builder.module, ir.FunctionType(result, [vector]), f"llvm.{name}.v8i64")
            for name, result in (("ctpop", vector), ("vector.reduce.add", word))
        )
        arrays = [context.make_array(signature.args[index])(context, builder, args[index]) for index in (0, 2)]
        width = builder.extract_value(arrays[0].shape, 1)
        starts = [
            builder.bitcast(builder.gep(array.data, [builder.mul(row, width)]), vector.as_pointer())
            for array, rows in zip(arrays, (args[1], args[3]))
            for row in cgutils.unpack_tuple(builder, rows)
        ]
        sums = [cgutils.alloca_once_value(builder, vector(None)) for _ in range(16)]
        with cgutils.for_range(builder, builder.udiv(width, width.type(64))) as loop:
            loaded = [builder.load(builder.gep(start, [loop.index]), align=1) for start in starts]
            for lane, so_far in enumerate(sums):
                both = builder.call(count, [builder.and_(loaded[lane // 4], loaded[4 + lane % 4])])
                builder.store(builder.add(builder.load(so_far), both), so_far)
        return context.make_tuple(
            builder, signature.return_type, [builder.call(total, [builder.load(s)]) for s in sums]
        )

    rows = types.UniTuple(types.intp, 4)
    return types.UniTuple(types.int64, 16)(left, rows, right, rows), generate


@intrinsic
def prefetch(typing_context: Any, address: Any) -> Any:
    """Ask for the memory at an address, which need not be valid, ahead of reading it."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        pointer, whole = ir.IntType(8).as_pointer(), ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [pointer, whole, whole, whole])
        for_reading, into_all_caches, as_data = whole(0), whole(3), whole(1)
        function = builder.module.declare_intrinsic("llvm.prefetch", [pointer], kind)
        builder.call(function, [builder.inttoptr(arguments[0], pointer), for_reading, into_all_caches, as_data])

    return types.void(types.int64), generate
