"""Moves loops that many points share, and reductions along the contiguous axis, into kernels of their own."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

from proxlang.kernel.expr import Expr, Field, rebuild
from proxlang.kernel.form import Kernel, Store, Total


def hoist(kernel: Kernel, order: Sequence[str]) -> list[Kernel]:
    """Kernels that together do what `kernel` does. `order` lists all axes as they lie in memory."""
    parts: dict[tuple[str, ...], list[Store | Total]] = defaultdict(list)  # by space
    done: dict[tuple[Expr, frozenset[str]], Expr] = {}

    def in_order(axes: frozenset[str]) -> tuple[str, ...]:
        return tuple(sorted(axes, key=order.index))

    def runs_along_rows(node: Expr) -> bool:
        return node.op == "over" and in_order(node.free | set(node.data[1]))[-1] in node.data[1]

    def extract(node: Expr, field: Field | None = None) -> Expr:
        kept = in_order(node.free)
        name = f"{kernel.name}_part{sum(map(len, parts.values()))}"
        field = field or Field(name, kept, "int32" if node.kind == "int" else kernel.dtype)
        if runs_along_rows(node):
            parts[kept + in_order(frozenset(node.data[1]))].append(Total(field, node.data[0], node.args[0]))
        else:
            parts[kept].append(Store(field, node))
        return field.at()

    def visit(node: Expr, space: frozenset[str]) -> Expr:
        """`space` holds the kernel's axes that no enclosing loop has rebound."""
        if (node, space) not in done:
            movable = node.op in ("over", "span", "result") and node.free <= space
            if movable and (node.free < set(kernel.space) or runs_along_rows(node)):
                done[node, space] = extract(node)
            else:
                inner = space - set(node.data[1]) if node.op == "over" else space
                done[node, space] = rebuild(node, [visit(arg, inner) for arg in node.args])
        return done[node, space]

    if not any(node.op in ("over", "span", "result") for node in kernel.nodes):
        return [kernel]
    space = frozenset(kernel.space)
    # A total along rows that is stored as it stands needs no copy, unless the kernel also reads its old value.
    direct = [
        s for s in kernel.stores if s.value.free == space and runs_along_rows(s.value) and s.field not in kernel.reads
    ]
    for store in direct:
        extract(store.value, store.field)
    stores = tuple(replace(s, value=visit(s.value, space)) for s in kernel.stores if s not in direct)
    totals = tuple(replace(total, value=visit(total.value, space)) for total in kernel.totals)
    before = []
    for k, (axes, own) in enumerate(parts.items()):
        own_stores, own_totals = (s for s in own if isinstance(s, Store)), (t for t in own if isinstance(t, Total))
        before += hoist(Kernel(f"{kernel.name}_{k}", axes, kernel.dtype, tuple(own_stores), tuple(own_totals)), order)
    return [*before, replace(kernel, stores=stores, totals=totals)] if stores or totals else before
