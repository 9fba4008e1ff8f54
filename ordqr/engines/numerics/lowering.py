"""Shorter intermediate code for what kernels do most: index arrays, and pass records along.

The time to compile follows the length of that code, although the optimiser ends at the same loops.
"""

from typing import Any

from numba.core import datamodel, ir, typed_passes, types
from numba.core.compiler_machinery import register_pass
from numba.core.datamodel.models import TupleModel

from ordqr.engines.numerics.borrowing import BorrowingLower, index_parts

_ITEMS = types.Integer, types.Float


class _WholeRecord(TupleModel):
    """A record that is one argument, where numba would make it seven or more for each array."""

    def get_argument_type(self) -> Any:
        return self.get_value_type()

    def as_argument(self, builder: Any, value: Any) -> Any:
        return value

    def from_argument(self, builder: Any, value: Any) -> Any:
        return value


def _record_model(manager: Any, kind: Any) -> Any:
    is_ours = kind.instance_class.__module__.startswith("ordqr.")
    return (_WholeRecord if is_ours else TupleModel)(manager, kind)


datamodel.default_manager.register(types.NamedTuple, _record_model)


def _is_element(array: Any, index: Any) -> bool:
    """Tell whether an index of this type picks one number from a contiguous array."""
    parts = index_parts(index)
    return (
        type(array) is types.Array
        and array.layout == "C"
        and array.aligned
        and isinstance(array.dtype, _ITEMS)
        and len(parts) == array.ndim > 0
        and all(isinstance(part, types.Integer) for part in parts)
    )


class _Lower(BorrowingLower):
    def _field(self, array: Any, name: str, *within: int) -> Any:
        place = self.context.data_model_manager[self.typeof(array.name)].get_field_position(name)
        return self.builder.extract_value(self.loadvar(array.name), [place, *within])

    def _element(self, array: Any, index: Any) -> Any:
        """Return a pointer to the element. A negative index counts from the end."""
        builder, kind, value = self.builder, self.typeof(index.name), self.loadvar(index.name)
        several, offset = isinstance(kind, types.BaseTuple), None
        for axis, part in enumerate(index_parts(kind)):
            place = builder.extract_value(value, axis) if several else value
            place = self.context.cast(builder, place, part, types.intp)
            length = self._field(array, "shape", axis)
            if part.signed:
                from_end = builder.icmp_signed("<", place, place.type(0))
                place = builder.select(from_end, builder.add(place, length), place)
            offset = place if offset is None else builder.add(builder.mul(offset, length), place)
        return builder.gep(self._field(array, "data"), [offset])

    def _is_direct(self, array: Any, index: Any) -> bool:
        kinds = self.typeof(array.name), self.typeof(index.name)
        return _is_element(*kinds) and not self.context.enable_boundscheck

    def lower_getitem(self, resty: Any, expr: Any, value: Any, index: Any, signature: Any) -> Any:
        if not self._is_direct(value, index):
            return super().lower_getitem(resty, expr, value, index, signature)
        item = self.builder.load(self._element(value, index))
        return self.context.cast(self.builder, item, self.typeof(value.name).dtype, resty)

    def lower_setitem(self, target_var: Any, index_var: Any, value_var: Any, signature: Any) -> Any:
        given = self.typeof(value_var.name)
        if not (self._is_direct(target_var, index_var) and isinstance(given, _ITEMS)):
            return super().lower_setitem(target_var, index_var, value_var, signature)
        wanted = self.typeof(target_var.name).dtype
        item = self.context.cast(self.builder, self.loadvar(value_var.name), given, wanted)
        return self.builder.store(item, self._element(target_var, index_var))

    def lower_inst(self, inst: Any) -> Any:
        # Deleting a variable that holds no reference would only fill it with zeros.
        if isinstance(inst, ir.Del):
            model = self.context.data_model_manager[self.typeof(inst.value)]
            if inst.value in self.borrowed or not model.contains_nrt_meminfo():
                return None
        return super().lower_inst(inst)


@register_pass(mutates_CFG=True, analysis_only=False)
class KernelLowering(typed_passes.NativeLowering):
    """numba's last pass, which writes a function's intermediate code."""

    _name = "ordqr_lowering"

    @property
    def lowering_class(self) -> Any:
        """The class that does the writing."""
        return _Lower
