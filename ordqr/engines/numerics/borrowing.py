"""Lowering that does not count references to a kernel's own arguments.

numba counts a reference to every array in a record each time the record is named. That is much of
a kernel's code, and of the time to compile it. But the caller keeps the arguments alive throughout
the call, and with them their fields and slices. Only a variable that may hold something else, or
that is returned, needs a reference of its own.
"""

from typing import Any

from numba.core import ir, lowering, types

_COUNTED = types.Array, types.BaseTuple, types.BoundFunction, types.NumPyRandomGeneratorType


def index_parts(index: Any) -> Any:
    """Return the types that an index of this type has along each axis."""
    return index if isinstance(index, types.BaseTuple) else [index]


def _is_basic(index: Any) -> bool:
    """Tell whether an index of this type gives a view of an array, and not a copy."""
    return all(isinstance(part, types.Integer | types.SliceType) for part in index_parts(index))


def _lender(assignment: Any, typemap: dict[str, Any]) -> str | None:
    """Return the variable whose memory is being assigned, or None if that may be new."""
    value, kind = assignment.value, typemap[assignment.target.name]
    if isinstance(value, ir.Var):
        return value.name
    op = value.op if isinstance(value, ir.Expr) else None
    if op not in ("getattr", "getitem", "static_getitem", "exhaust_iter"):
        return None
    whole = typemap[value.value.name]
    if isinstance(whole, types.BaseTuple) or isinstance(kind, types.BoundFunction):
        return value.value.name
    if isinstance(whole, types.Array) and op in ("getitem", "static_getitem"):
        index = value.index if op == "getitem" else value.index_var
        if index is not None and _is_basic(typemap.get(index.name)):
            return value.value.name
    return None


def borrowed_variables(function: Any, typemap: dict[str, Any]) -> set[str]:
    """Return the variables that only ever hold an argument, or a part of one."""
    lenders: dict[str, set[str | None]] = {}
    for block in function.blocks.values():
        for each in block.find_insts(ir.Assign):
            if isinstance(typemap[each.target.name], _COUNTED):
                found = lenders.setdefault(each.target.name, set())
                if not isinstance(each.value, ir.Arg):
                    found.add(_lender(each, typemap))
    borrowed = set(lenders)
    while owning := {name for name in borrowed if not lenders[name] <= borrowed}:
        borrowed -= owning
    return borrowed


class BorrowingLower(lowering.Lower):
    """Writes a function's code with no counts on `borrowed_variables`."""

    def init(self) -> None:
        """Find the variables."""
        super().init()
        self.borrowed = borrowed_variables(self.func_ir, self.fndesc.typemap)

    def lower_inst(self, inst: Any) -> Any:
        """Write one instruction."""
        name = inst.value if isinstance(inst, ir.Del) else None
        if isinstance(inst, ir.Assign):
            name = inst.target.name
        counting = self.context.enable_nrt
        self.context.enable_nrt = counting and name not in self.borrowed
        try:
            return super().lower_inst(inst)
        finally:
            self.context.enable_nrt = counting
