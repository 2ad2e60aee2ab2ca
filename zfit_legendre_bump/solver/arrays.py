"""The arrays of a workspace: views of one block of memory, never indexed from the end.

numba tests every index for a negative sign, which in short loops costs as much as the work.
"""

import operator
from typing import Any

from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, lower_cast, models, register_model


class Forward(types.Array):
    def __init__(self, dtype: types.Type, ndim: int) -> None:
        super().__init__(dtype, ndim, "C", name=f"forward({dtype}, {ndim})")

    def copy(self, **changes: Any) -> types.Array:
        plain = super().copy(**changes)
        return Forward(plain.dtype, plain.ndim) if plain.layout == "C" and plain.mutable else plain


register_model(Forward)(models.ArrayModel)


@lower_cast(types.Array, Forward)
@lower_cast(Forward, types.Array)
def _same(context: Any, builder: Any, given: types.Array, wanted: types.Array, array: Any) -> Any:
    assert given.layout == "C"
    return array


def _unsigned(kind: types.Type) -> types.Type:
    if isinstance(kind, types.BaseTuple):
        return types.BaseTuple.from_types(list(map(_unsigned, kind)))
    return types.uintp if isinstance(kind, types.Integer) else kind


def _with_unsigned_index(operation: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        array, index, *stored = signature.args
        plain = signature.return_type(types.Array.copy(array), _unsigned(index), *stored)
        place = context.cast(builder, arguments[1], index, _unsigned(index))
        return context.get_function(operation, plain)(
            builder, [arguments[0], place, *arguments[2:]]
        )

    return lower


for _index in (types.Integer, types.BaseTuple):
    lower_builtin(operator.getitem, Forward, _index)(_with_unsigned_index(operator.getitem))
    lower_builtin(operator.setitem, Forward, _index, types.Any)(
        _with_unsigned_index(operator.setitem)
    )


def viewer(dtype: types.Number) -> Any:
    """A compiled view(array, shape) of an array's memory. reshape() would need the allocator."""

    @intrinsic
    def view(typing_context: Any, array: Any, shape: Any) -> Any:
        kind = Forward(dtype, len(shape))

        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            data = context.make_array(array)(context, builder, arguments[0]).data
            made = context.make_array(kind)(context, builder)
            lengths = cgutils.unpack_tuple(builder, arguments[1])
            strides = [context.get_constant(types.intp, dtype.bitwidth // 8)]
            for length in lengths[:0:-1]:
                strides.insert(0, builder.mul(strides[0], length))
            data = builder.bitcast(data, made.data.type)
            context.populate_array(
                made, data=data, shape=lengths, strides=strides, itemsize=strides[-1], meminfo=None
            )
            return made._getvalue()

        return kind(array, types.UniTuple(types.intp, len(shape))), generate

    return view
