"""A mutable struct that kernels pass by pointer, and arrays that are views of given memory.

numba's own structref counts references on every access to a field, which costs more than the
arithmetic of a small fit. This one lives on the stack of the entry that makes it and owns nothing.
"""

from collections.abc import Callable
from typing import Annotated, Any, TypeVar, get_args, get_origin

import numpy as np
from numba import extending, typeof, types
from numba.core import cgutils
from numba.core.typing.templates import AttributeTemplate
from numpy.typing import NDArray

Vector = Annotated[NDArray[np.float64], types.float64[::1]]
Matrix = Annotated[NDArray[np.float64], types.float64[:, ::1]]
Indices = Annotated[NDArray[np.int64], types.int64[::1]]
IndexTable = Annotated[NDArray[np.int64], types.int64[:, ::1]]
Masks = Annotated[NDArray[np.bool_], types.boolean[:, ::1]]
Class = TypeVar("Class", bound=type)
_METHODS: dict[str, dict[str, Callable[..., Any]]] = {}  # by their name and their struct's
_TYPES: dict[Any, Any] = {
    int: types.int64,
    float: types.float64,
    bool: types.boolean,
    None: types.void,
}


def _numba_type(annotation: Any) -> types.Type:
    if get_origin(annotation) is tuple:
        return types.BaseTuple.from_types(list(map(_numba_type, get_args(annotation))))
    return get_args(annotation)[1] if get_origin(annotation) else _TYPES[annotation]


def signature_of(function: Callable[..., Any]) -> Any:
    *taken, returned = map(_numba_type, function.__annotations__.values())
    return returned(*taken)


class StructType(types.Type):
    def __init__(self, name: str, fields: dict[str, types.Type]) -> None:
        self.fields = fields
        super().__init__(name)


@extending.register_model(StructType)
class _StructModel(extending.models.PrimitiveModel):
    def __init__(self, manager: Any, struct: StructType) -> None:
        layout = manager.lookup(types.Tuple(list(struct.fields.values()))).get_value_type()
        super().__init__(manager, struct, layout.as_pointer())


@extending.infer_getattr
class _FieldTypes(AttributeTemplate):
    key = StructType

    def generic_resolve(self, struct: StructType, name: str) -> types.Type | None:
        return struct.fields.get(name)


def _field(builder: Any, struct: StructType, pointer: Any, name: str) -> Any:
    return cgutils.gep_inbounds(builder, pointer, 0, list(struct.fields).index(name))


@extending.lower_getattr_generic(StructType)
def _get(context: Any, builder: Any, struct: StructType, pointer: Any, name: str) -> Any:
    return builder.load(_field(builder, struct, pointer, name))


@extending.lower_setattr_generic(StructType)
def _set(context: Any, builder: Any, signature: Any, arguments: Any, name: str) -> None:
    struct, given = signature.args
    value = context.cast(builder, arguments[1], given, struct.fields[name])
    builder.store(value, _field(builder, struct, arguments[0], name))


def struct(kind: Class) -> Class:
    """Make the annotated fields of a class those of a struct."""
    fields = {name: _numba_type(of) for name, of in kind.__annotations__.items()}
    _TYPES[kind] = StructType(kind.__name__, fields)
    return kind


def record(example: Any) -> None:
    """Let structs have fields of this example's class, which is a named tuple of numbers and arrays."""
    _TYPES[type(example)] = typeof(example)


def words_of(kind: type) -> int:
    """At least as many float64 as a struct of this kind takes."""

    def words(field: types.Type) -> int:
        if isinstance(field, types.BaseTuple):
            return sum(map(words, field.types))
        return 5 + 2 * field.ndim if isinstance(field, types.Array) else 1

    return sum(map(words, _TYPES[kind].fields.values()))


def placer(kind: type) -> Any:
    """A compiled function that gives the struct at the start of an array, which must outlive it."""
    struct = _TYPES[kind]

    @extending.intrinsic
    def place(typing_context: Any, memory: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            data = context.make_array(memory)(context, builder, arguments[0]).data
            return builder.bitcast(data, context.get_value_type(struct))

        return struct(memory), generate

    return place


def method_of(kind: type, name: str, method: Callable[..., Any]) -> None:
    """Let kernels call method(w, low, high) as w.name(low, high), for a struct of this kind."""
    if name not in _METHODS:
        extending.overload_method(StructType, name, inline="always")(
            lambda w, low, high: _METHODS[name][w.name]
        )
    _METHODS.setdefault(name, {})[kind.__name__] = lambda w, low, high: method(w, low, high)


def allocator(kind: type) -> Any:
    """A compiled function that makes a zeroed struct, valid until its caller returns."""
    struct = _TYPES[kind]

    @extending.intrinsic
    def allocate(typing_context: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return cgutils.alloca_once(builder, context.get_value_type(struct).pointee, zfill=True)

        return struct(), generate

    return allocate


@extending.intrinsic
def view(typing_context: Any, array: Any, shape: Any, dtype: Any) -> Any:
    """array.view(dtype).reshape(shape) for the start of an array, without numba's allocator."""
    kind = types.Array(dtype.dtype, len(shape), "C")

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(array)(context, builder, arguments[0]).data
        made = context.make_array(kind)(context, builder)
        lengths = cgutils.unpack_tuple(builder, arguments[1])
        strides = [context.get_constant(types.intp, kind.dtype.bitwidth // 8)]
        for length in lengths[:0:-1]:
            strides.insert(0, builder.mul(strides[0], length))
        data = builder.bitcast(data, made.data.type)
        context.populate_array(
            made, data=data, shape=lengths, strides=strides, itemsize=strides[-1], meminfo=None
        )
        return made._getvalue()

    return kind(array, types.UniTuple(types.intp, len(shape)), dtype), generate
