"""Eight numbers at a time, as one LLVM vector, which any processor splits to suit its registers.

    for i in blocks(length):
        out[i] = where(live(i), 2 * values[i], 0.0)

LLVM's own vectoriser adds tests for overlap and a scalar remainder to each loop, and at 100 bins
those cost more than the arithmetic. Here the last block runs past the end instead, so the arrays
must be padded (see workspace.py) and live() tells which lanes count.
"""

import operator
from collections.abc import Callable
from typing import Any, TypeAlias

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.imputils import RefType, iternext_impl
from numba.extending import (
    intrinsic,
    lower_builtin,
    models,
    overload,
    register_model,
    type_callable,
)

WIDTH = 8
Lanes: TypeAlias = Any  # eight floats, or eight booleans
Block: TypeAlias = Any  # an index of eight neighbours, which knows where its loop stops

_WORD, _LANE_NUMBER = ir.IntType(64), ir.IntType(32)
_FLOATS, _WORDS = ir.VectorType(ir.DoubleType(), WIDTH), ir.VectorType(_WORD, WIDTH)


class _Plain(types.Type):
    def __init__(self, name: str, layout: ir.Type) -> None:
        self.layout = layout
        super().__init__(name)


class _Blocks(types.SimpleIteratorType):
    layout = ir.LiteralStructType([_WORD.as_pointer(), _WORD])


@register_model(_Plain)
@register_model(_Blocks)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Plain) -> None:
        super().__init__(manager, kind, kind.layout)


LANES, MASK = _Plain("Lanes", _FLOATS), _Plain("Mask", ir.VectorType(ir.IntType(1), WIDTH))
BLOCK = _Plain("Block", ir.LiteralStructType([_WORD, _WORD]))
_BLOCKS = _Blocks("Blocks", BLOCK)


def _shuffled(builder: Any, vector: Any, order: list[int]) -> Any:
    lanes = ir.Constant(ir.VectorType(_LANE_NUMBER, len(order)), order)
    return builder.shuffle_vector(vector, vector, lanes)


def _widened(context: Any, builder: Any, value: Any, kind: types.Type) -> Any:
    if kind in (LANES, MASK):
        return value
    number = context.cast(builder, value, kind, types.float64)
    return _shuffled(builder, builder.insert_element(_FLOATS(None), number, _WORD(0)), [0] * WIDTH)


def _widening(generate: Callable[..., Any]) -> Any:
    """The code of an operation on lanes, which repeats any plain number that it is given."""

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        given = zip(arguments, signature.args, strict=True)
        return generate(builder, *(_widened(context, builder, *pair) for pair in given))

    return lower


def _define_operator(symbol: Any, operand: _Plain, result: _Plain, generate: Any) -> None:
    def typer(left: Any, right: Any) -> Any:
        fits = all(kind == operand or isinstance(kind, types.Number) for kind in (left, right))
        return result if fits and operand in (left, right) else None

    type_callable(symbol)(lambda _: typer)
    for pair in ((operand, operand), (operand, types.Number), (types.Number, operand)):
        lower_builtin(symbol, *pair)(_widening(generate))


for _name, _code in (("add", "fadd"), ("sub", "fsub"), ("mul", "fmul"), ("truediv", "fdiv")):
    for _form in (_name, f"i{_name}"):
        _define_operator(getattr(operator, _form), LANES, LANES, getattr(ir.IRBuilder, _code))
for _name, _code in (("and_", "and_"), ("iand", "and_"), ("or_", "or_"), ("ior", "or_")):
    _define_operator(getattr(operator, _name), MASK, MASK, getattr(ir.IRBuilder, _code))
for _name, _code in (("lt", "<"), ("le", "<="), ("gt", ">"), ("ge", ">="), ("eq", "==")):
    _define_operator(
        getattr(operator, _name),
        LANES,
        MASK,
        lambda builder, left, right, code=_code: builder.fcmp_ordered(code, left, right),
    )


def _llvm(builder: Any, name: str, vector: Any) -> Any:
    kind = ir.FunctionType(_FLOATS, [_FLOATS])
    function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{WIDTH}f64")
    return builder.call(function, [vector])


def _larger(builder: Any, first: Any, second: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", first, second), first, second)


def _smaller(builder: Any, first: Any, second: Any) -> Any:
    return builder.select(builder.fcmp_ordered("<", first, second), first, second)


def _folded(builder: Any, vector: Any, combine: Callable[..., Any]) -> Any:
    while (half := vector.type.count // 2) > 0:
        halves = (list(range(half)), list(range(half, 2 * half)))
        vector = combine(builder, *(_shuffled(builder, vector, order) for order in halves))
    return builder.extract_element(vector, _WORD(0))


def _unary(result: types.Type, generate: Callable[..., Any]) -> Any:
    return intrinsic(lambda _, value: (result(value), _widening(generate)))


def _binary(generate: Callable[..., Any]) -> Any:
    return intrinsic(lambda _, one, other: (LANES(one, other), _widening(generate)))


def _any(builder: Any, mask: Any) -> Any:
    return cgutils.is_true(builder, builder.bitcast(mask, ir.IntType(WIDTH)))


def _words(builder: Any, vector: Any, operation: Any, word: int) -> Any:
    return operation(builder, builder.bitcast(vector, _WORDS), _WORDS([word] * WIDTH))


def _exponent(builder: Any, vector: Any) -> Any:
    biased = _words(builder, vector, ir.IRBuilder.lshr, 52)
    return builder.sitofp(_words(builder, biased, ir.IRBuilder.sub, 1023), _FLOATS)


def _mantissa(builder: Any, vector: Any) -> Any:
    fraction = _words(builder, vector, ir.IRBuilder.and_, 2**52 - 1)
    return builder.bitcast(_words(builder, fraction, ir.IRBuilder.or_, 1023 << 52), _FLOATS)


repeated = _unary(LANES, lambda builder, number: number)
magnitude = _unary(LANES, lambda builder, vector: _llvm(builder, "fabs", vector))
root = _unary(LANES, lambda builder, vector: _llvm(builder, "sqrt", vector))
exponent, mantissa = _unary(LANES, _exponent), _unary(LANES, _mantissa)  # x = mantissa 2^exponent
larger, smaller = _binary(_larger), _binary(_smaller)  # the second, if either is NaN
negated, any_of = _unary(MASK, ir.IRBuilder.not_), _unary(types.boolean, _any)
sum_of = _unary(types.float64, lambda builder, vector: _folded(builder, vector, ir.IRBuilder.fadd))
largest = _unary(types.float64, lambda builder, vector: _folded(builder, vector, _larger))
smallest = _unary(types.float64, lambda builder, vector: _folded(builder, vector, _smaller))


@intrinsic
def where(_: Any, mask: Any, chosen: Any, other: Any) -> Any:
    return LANES(MASK, chosen, other), _widening(ir.IRBuilder.select)


@intrinsic
def blocks(_: Any, stop: Any) -> Any:
    """The blocks that cover 0 <= index < stop."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        start = cgutils.alloca_once_value(builder, _WORD(0))
        return cgutils.make_anonymous_struct(builder, [start, arguments[0]])

    return _BLOCKS(types.int64), generate


@lower_builtin("iternext", _Blocks)
@iternext_impl(RefType.UNTRACKED)
def _next_block(context: Any, builder: Any, signature: Any, arguments: Any, result: Any) -> None:
    counter, stop = cgutils.unpack_tuple(builder, arguments[0], 2)
    start = builder.load(counter)
    result.set_valid(builder.icmp_signed("<", start, stop))
    result.yield_(cgutils.make_anonymous_struct(builder, [start, stop]))
    # Empty assembly hides the count from LLVM, which would otherwise unroll these short loops.
    hidden = ir.FunctionType(_WORD, [_WORD]), "", "=r,0", [builder.add(start, _WORD(WIDTH))], False
    builder.store(builder.asm(*hidden), counter)


@intrinsic
def within(_: Any, block: Any, first: Any, stop: Any) -> Any:
    """Which lanes have first <= index < stop."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.and_(
            builder.not_(_below(builder, arguments[0], arguments[1])),
            _below(builder, arguments[0], arguments[2]),
        )

    return MASK(BLOCK, types.int64, types.int64), generate


def _below(builder: Any, block: Any, stop: Any) -> Any:
    left = builder.sub(stop, builder.extract_value(block, 0))
    everywhere = _shuffled(
        builder, builder.insert_element(_WORDS(None), left, _WORD(0)), [0] * WIDTH
    )
    return builder.icmp_signed("<", _WORDS(list(range(WIDTH))), everywhere)


@intrinsic
def live(_: Any, block: Any) -> Any:
    """Which lanes lie before the end of the loop."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _below(builder, arguments[0], builder.extract_value(arguments[0], 1))

    return MASK(BLOCK), generate


@intrinsic
def indices(_: Any, block: Any) -> Any:
    """The index of each lane, as a float."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        start = _widened(context, builder, builder.extract_value(arguments[0], 0), types.int64)
        return builder.fadd(start, _FLOATS([float(lane) for lane in range(WIDTH)]))

    return LANES(BLOCK), generate


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """Of vector[block] or matrix[row, block]."""
    kind = signature.args[0]
    array, index = arguments[:2]
    *rows, block = cgutils.unpack_tuple(builder, index) if kind.ndim == 2 else [index]
    place = [*rows, builder.extract_value(block, 0)]
    array = context.make_array(kind)(context, builder, array)
    if context.enable_boundscheck:
        ends = [*rows, builder.add(place[-1], _WORD(WIDTH - 1))]
        for end, length in zip(ends, cgutils.unpack_tuple(builder, array.shape), strict=True):
            cgutils.do_boundscheck(context, builder, end, length)
    first = cgutils.get_item_pointer(context, builder, kind, array, place)
    return builder.bitcast(first, _FLOATS.as_pointer())


@intrinsic
def _load(_: Any, array: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments), align=8)

    return LANES(array, index), generate


@intrinsic
def _store(_: Any, array: Any, index: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        stored = _widened(context, builder, arguments[2], value)
        builder.store(stored, _address(context, builder, signature, arguments), align=8)
        return context.get_dummy_value()

    return types.void(array, index, value), generate


def _takes_block(array: Any, index: Any) -> bool:
    last = index[-1] if isinstance(index, types.BaseTuple) and len(index) else index
    return last == BLOCK and array.dtype == types.float64 and array.layout == "C"


@overload(operator.getitem, strict=False, jit_options={"forceinline": True, "_nrt": False})
def _get_block(array: Any, index: Any) -> Any:
    return (lambda array, index: _load(array, index)) if _takes_block(array, index) else None


@overload(operator.setitem, strict=False, jit_options={"forceinline": True, "_nrt": False})
def _set_block(array: Any, index: Any, value: Any) -> Any:
    if not _takes_block(array, index):
        return None
    return lambda array, index, value: _store(array, index, value)
