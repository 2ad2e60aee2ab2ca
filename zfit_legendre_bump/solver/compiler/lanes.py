"""Eight numbers at a time, as one LLVM vector, which any processor splits to suit its registers.

    for i in blocks(length):
        out[i] = np.where(live(i), 2 * values[i], 0.0)

LLVM's own vectoriser adds tests for overlap and a scalar remainder to each loop, and at 100 bins
those cost more than the arithmetic. Here the last block runs past the end instead, so the arrays
must be padded (see workspace.py) and live() tells which lanes count. That halves the time of a fit.

Lanes have arithmetic, comparisons, abs, min, max, np.sqrt, np.rint and np.where. np.sum, np.min, np.max
and np.any reduce them to one number. As in Python, min and max give their first argument if either is
NaN. repeated(0.0) starts a sum.
"""

import operator
from collections.abc import Callable
from functools import partial
from itertools import product
from typing import Any, TypeAlias

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.core.imputils import RefType, iternext_impl
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import intrinsic, lower_builtin

WIDTH = 8
Lanes: TypeAlias = Any  # eight floats, or eight booleans
Block: TypeAlias = Any  # an index of eight neighbours, which knows where its loop stops

_WORD = ir.IntType(64)
_LANE_NUMBER = ir.IntType(32)
_FLOATS = ir.VectorType(ir.DoubleType(), WIDTH)
_WORDS = ir.VectorType(_WORD, WIDTH)


class _Plain(types.Type):
    def __init__(self, name: str, layout: ir.Type) -> None:
        self.layout = layout
        super().__init__(name)


class _Blocks(types.SimpleIteratorType):
    layout = ir.LiteralStructType([_WORD.as_pointer(), _WORD])


@extending.register_model(_Plain)
@extending.register_model(_Blocks)
class _Model(extending.models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Plain) -> None:
        super().__init__(manager, kind, kind.layout)


LANES = _Plain("Lanes", _FLOATS)
MASK = _Plain("Mask", ir.VectorType(ir.IntType(1), WIDTH))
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


def _define(function: Any, operands: list[Any], result: types.Type, generate: Any) -> None:
    """Give an operator or a function its meaning for lanes, which plain numbers may stand in for."""

    def typer(*given: Any) -> Any:
        pairs = list(zip(given, operands, strict=False))
        fits = all(kind == wanted or isinstance(kind, types.Number) for kind, wanted in pairs)
        ours = len(given) == len(operands) and (LANES in given or MASK in given)
        return result if fits and ours else None

    typers = lambda a: typer(a), lambda a, b: typer(a, b), lambda a, b, c: typer(a, b, c)
    extending.type_callable(function)(lambda _: typers[len(operands) - 1])
    for kinds in product(*((wanted, types.Number) for wanted in operands)):
        if LANES in kinds or MASK in kinds:
            lower_builtin(function, *kinds)(_widening(generate))


def _llvm(name: str, builder: Any, vector: Any) -> Any:
    kind = ir.FunctionType(_FLOATS, [_FLOATS])
    function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{WIDTH}f64")
    return builder.call(function, [vector])


def _compared(symbol: str, builder: Any, left: Any, right: Any) -> Any:
    return builder.fcmp_ordered(symbol, left, right)


def _extreme(symbol: str, builder: Any, first: Any, second: Any) -> Any:
    return builder.select(builder.fcmp_ordered(symbol, second, first), second, first)


def _folded(combine: Callable[..., Any], builder: Any, vector: Any) -> Any:
    while (half := vector.type.count // 2) > 0:
        halves = (list(range(half)), list(range(half, 2 * half)))
        vector = combine(builder, *(_shuffled(builder, vector, order) for order in halves))
    return builder.extract_element(vector, _WORD(0))


def _any(builder: Any, mask: Any) -> Any:
    return cgutils.is_true(builder, builder.bitcast(mask, ir.IntType(WIDTH)))


for _name, _code in (("add", "fadd"), ("sub", "fsub"), ("mul", "fmul"), ("truediv", "fdiv")):
    for _form in (_name, f"i{_name}"):
        _define(getattr(operator, _form), [LANES] * 2, LANES, getattr(ir.IRBuilder, _code))
for _name, _code in (("lt", "<"), ("le", "<="), ("gt", ">"), ("ge", ">="), ("eq", "==")):
    _define(getattr(operator, _name), [LANES] * 2, MASK, partial(_compared, _code))
for _pair, _reduction, _code in ((max, np.max, ">"), (min, np.min, "<")):
    _define(_pair, [LANES] * 2, LANES, partial(_extreme, _code))
    _define(_reduction, [LANES], types.float64, partial(_folded, partial(_extreme, _code)))
_define(operator.and_, [MASK] * 2, MASK, ir.IRBuilder.and_)
_define(operator.invert, [MASK], MASK, ir.IRBuilder.not_)
_define(abs, [LANES], LANES, partial(_llvm, "fabs"))
_define(np.sqrt, [LANES], LANES, partial(_llvm, "sqrt"))
_define(np.rint, [LANES], LANES, partial(_llvm, "rint"))
_define(np.where, [MASK, LANES, LANES], LANES, ir.IRBuilder.select)
_define(np.sum, [LANES], types.float64, partial(_folded, ir.IRBuilder.fadd))
_define(np.any, [MASK], types.boolean, _any)


@intrinsic
def repeated(_: Any, number: Any) -> Any:
    """The same number in every lane."""
    return LANES(number), _widening(lambda builder, lanes: lanes)


@intrinsic
def split_float(_: Any, lanes: Any) -> Any:
    """f from 1 to 2 and a whole e such that x = f 2^e, for positive x."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        bits = builder.bitcast(arguments[0], _WORDS)
        low, one, places, bias = (_WORDS([n] * WIDTH) for n in (2**52 - 1, 1023 << 52, 52, 1023))
        fraction = builder.bitcast(builder.or_(builder.and_(bits, low), one), _FLOATS)
        exponent = builder.sitofp(builder.sub(builder.lshr(bits, places), bias), _FLOATS)
        return context.make_tuple(builder, signature.return_type, [fraction, exponent])

    return types.UniTuple(LANES, 2)(LANES), generate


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
    builder.store(builder.add(start, _WORD(WIDTH)), counter)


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


def _load(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.load(_address(context, builder, signature, arguments), align=8)


def _store(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    stored = _widened(context, builder, arguments[2], signature.args[2])
    builder.store(stored, _address(context, builder, signature, arguments), align=8)


_ROW_AND_BLOCK = types.Tuple((types.int64, BLOCK))


def _takes_block(array: Any, index: Any) -> bool:
    last = index[-1] if isinstance(index, types.BaseTuple) and len(index) else index
    return last == BLOCK and array.dtype == types.float64 and array.layout == "C"


def _plain(index: Any) -> Any:
    """The type of an index, with its row as an int64."""
    return index if index == BLOCK else _ROW_AND_BLOCK


@infer_global(operator.getitem)
class _GetBlock(AbstractTemplate):
    def generic(self, arguments: Any, options: Any) -> Any:
        array, index = arguments
        return LANES(array, _plain(index)) if _takes_block(array, index) else None


@infer_global(operator.setitem)
class _SetBlock(AbstractTemplate):
    def generic(self, arguments: Any, options: Any) -> Any:
        array, index, value = arguments
        return types.void(array, _plain(index), value) if _takes_block(array, index) else None


for _index in (BLOCK, _ROW_AND_BLOCK):
    lower_builtin(operator.getitem, types.Array, _index)(_load)
    lower_builtin(operator.setitem, types.Array, _index, types.Any)(_store)
