"""Moves loops that many points share, and reductions along the contiguous axis, into kernels of their own."""

from collections.abc import Sequence
from dataclasses import replace

from proxlang.kernel.expr import Expr, Field, rebuild
from proxlang.kernel.form import Kernel, Store, Total


def hoist(kernel: Kernel, order: Sequence[str]) -> list[Kernel]:
    """Kernels that together do what `kernel` does. `order` lists all axes as they lie in memory."""
    before: list[Kernel] = []
    done: dict[tuple[Expr, frozenset[str]], Expr] = {}

    def in_order(axes: frozenset[str]) -> tuple[str, ...]:
        return tuple(sorted(axes, key=order.index))

    def runs_along_rows(node: Expr) -> bool:
        return node.op == "over" and in_order(node.free | set(node.data[1]))[-1] in node.data[1]

    def extract(node: Expr) -> Expr:
        kept = in_order(node.free)
        name = f"{kernel.name}_part{len(before)}"
        field = Field(name, kept, "int32" if node.kind == "int" else kernel.dtype)
        if runs_along_rows(node):
            space = kept + in_order(frozenset(node.data[1]))
            part = Kernel(name, space, kernel.dtype, totals=(Total(field, node.data[0], node.args[0]),))
        else:
            part = Kernel(name, kept, kernel.dtype, (Store(field, node),))
        before.extend(hoist(part, order))
        return field.at()

    def visit(node: Expr, space: frozenset[str]) -> Expr:
        """`space` holds the kernel's axes that no enclosing loop has rebound."""
        if (node, space) not in done:
            shared = node.free < set(kernel.space) or runs_along_rows(node)
            if node.op in ("over", "span", "result") and node.free <= space and shared:
                done[node, space] = extract(node)
            else:
                inner = space - set(node.data[1]) if node.op == "over" else space
                done[node, space] = rebuild(node, [visit(arg, inner) for arg in node.args])
        return done[node, space]

    if not any(node.op in ("over", "span", "result") for node in kernel.nodes):
        return [kernel]
    space = frozenset(kernel.space)
    stores = tuple(replace(store, value=visit(store.value, space)) for store in kernel.stores)
    totals = tuple(replace(total, value=visit(total.value, space)) for total in kernel.totals)
    return [*before, replace(kernel, stores=stores, totals=totals)]
