"""Short code for a[i] and a[i, j], which are most of what a kernel does.

numba's general indexing copies the whole array's description to the stack each time. LLVM removes that, but
writing it, reading it and removing it took a fifth of the compilation.
"""

from typing import Any

from numba.core import cgutils, lowering, types
from numba.core.compiler_machinery import register_pass
from numba.core.typed_passes import NativeLowering


class _Lower(lowering.Lower):
    def _element(self, array: Any, index: Any) -> Any:
        """The address of one number in a contiguous array; None for any other kind of indexing."""
        kind = self.typeof(array.name)
        index_kind = self.typeof(index.name)
        is_tuple = isinstance(index_kind, types.BaseTuple)
        index_kinds = list(index_kind) if is_tuple else [index_kind]
        is_plain = (
            isinstance(kind, types.Array) and kind.layout == "C" and kind.ndim == len(index_kinds)
        )
        is_plain = is_plain and kind.dtype in (types.float64, types.int64)
        if self.context.enable_boundscheck or not is_plain:
            return None
        if not all(types.unliteral(each) in (types.int64, types.uint64) for each in index_kinds):
            return None

        builder = self.builder
        field = self.context.data_model_manager[kind].get_field_position
        described = self.loadvar(array.name)
        given = self.loadvar(index.name)
        indices = cgutils.unpack_tuple(builder, given, kind.ndim) if is_tuple else [given]
        offset = None
        for axis, (value, its_kind) in enumerate(zip(indices, index_kinds, strict=True)):
            length = builder.extract_value(described, [field("shape"), axis])
            if its_kind.signed:  # a negative index counts from the end
                is_negative = builder.icmp_signed("<", value, value.type(0))
                value = builder.select(is_negative, builder.add(value, length), value)
            offset = value if offset is None else builder.add(builder.mul(offset, length), value)
        return builder.gep(builder.extract_value(described, field("data")), [offset])

    def lower_getitem(
        self, result: Any, expression: Any, array: Any, index: Any, signature: Any
    ) -> Any:
        address = self._element(array, index)
        if address is None:
            return super().lower_getitem(result, expression, array, index, signature)
        return self.context.cast(
            self.builder, self.builder.load(address), signature.return_type, result
        )

    def lower_setitem(self, array: Any, index: Any, value: Any, signature: Any) -> Any:
        kind = self.typeof(value.name)
        address = self._element(array, index) if isinstance(kind, types.Number) else None
        if address is None:
            return super().lower_setitem(array, index, value, signature)
        wanted = self.typeof(array.name).dtype
        self.builder.store(
            self.context.cast(self.builder, self.loadvar(value.name), kind, wanted), address
        )
        return None

    def delvar(self, name: str) -> None:
        """A variable owns nothing, so it need not be cleared."""

    def incref(self, kind: Any, value: Any) -> None:
        """Kernels count no references."""

    def decref(self, kind: Any, value: Any) -> None:
        """Kernels count no references."""


@register_pass(mutates_CFG=True, analysis_only=False)
class ElementLowering(NativeLowering):
    """numba's last pass, with that indexing."""

    _name = "legendre_bump_lowering"

    @property
    def lowering_class(self) -> type:
        return _Lower
