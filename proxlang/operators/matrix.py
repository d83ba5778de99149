"""Sparse matrices and Python operators. Dense ones need nothing: they are a product under a sum."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from proxlang.errors import InputError
from proxlang.graph import ops
from proxlang.graph.axes import Array, Axes, Sizes, aligned, listed, without
from proxlang.graph.energy import Energy
from proxlang.graph.evaluate import Evaluator
from proxlang.graph.node import Node, Op, rewriter
from proxlang.kernel.expr import Expr, coord, span
from proxlang.operators.base import Kit, Read, Staged

LARGEST_IN_KERNEL = 2000  # rows and columns; SciPy's row by row product beats the gathers of SIMD lanes


@dataclass(frozen=True)
class Transposed(Op):
    def evaluate(self, node: Node, args: Sequence[Any], sizes: Sizes) -> Any:
        return args[0].T.tocsr() if hasattr(args[0], "tocsr") else args[0].T

    def format(self, args: Sequence[str]) -> str:
        return f"the transpose of {args[0]}"


@dataclass(frozen=True)
class Converted(Op):
    """A sparse matrix as the host multiplies by it. As a node, it is made once."""

    dtype: str
    absolute: bool

    def evaluate(self, node: Node, args: Sequence[Any], sizes: Sizes) -> Any:
        matrix = args[0].astype(self.dtype, copy=False)
        return abs(matrix) if self.absolute else matrix


@dataclass(frozen=True)
class RowTable(Op):
    """An array of the compressed-row form: `start`, `stop`, `value`, or the column's coordinate along an axis."""

    part: str
    columns: Axes
    along: str = ""

    def evaluate(self, node: Node, args: Sequence[Any], sizes: Sizes) -> Array:
        matrix = args[0]
        if self.part in ("start", "stop"):
            return np.reshape(matrix.indptr[:-1] if self.part == "start" else matrix.indptr[1:], sizes.shape(node.axes))
        if self.part == "value":
            return np.append(matrix.data, 0.0)  # never empty
        return np.append(np.unravel_index(matrix.indices, sizes.shape(self.columns))[self.columns.index(self.along)], 0)


def _times(product: Callable[[Array], Any], array: Array, sources: int, targets: Sequence[int]) -> Array:
    """Applies a matrix to the last dimensions, flattened."""
    others = array.shape[: array.ndim - sources]
    return np.asarray(product(array.reshape(math.prod(others), -1).T)).T.reshape((*others, *targets))


@dataclass(frozen=True)
class MatrixProduct(Staged):
    """The second argument evaluates to a CSR matrix from the flattened `sources` to the flattened `targets`."""

    sources: Axes
    targets: Axes

    def __call__(self, operand: Node, matrix: Node) -> Node:
        return Node(self, [operand, matrix], (*without(operand.axes, self.sources), *self.targets))

    def ends(self, node: Node) -> tuple[Axes, Axes]:
        return self.sources, self.targets

    def evaluate(self, node: Node, args: Sequence[Any], sizes: Sizes) -> Array:
        operand = node.args[0]
        array = aligned(args[0], operand.axes, (*without(operand.axes, self.sources), *self.sources))
        return _times(args[1].dot, array, len(self.sources), sizes.shape(self.targets))

    def forward(self, node: Node, read: Read, kit: Kit) -> Expr:
        return _row_sum(node.args[1], self.targets, self.sources, read, kit)

    def adjoint(self, node: Node, read: Read, kit: Kit) -> Expr:
        return _row_sum(Node(Transposed(), [node.args[1]], ()), self.sources, self.targets, read, kit)

    def format(self, args: Sequence[str]) -> str:
        return f"the product with {args[1]}"


def _row_sum(matrix: Node, rows: Axes, columns: Axes, read: Read, kit: Kit) -> Expr:
    entries, counter = f"#entries of {matrix.digest.hex()}", kit.counter("entry")
    entry = {entries: coord(counter)}
    start, stop = (kit.table(Node(RowTable(part, columns), [matrix], rows), {}) for part in ("start", "stop"))
    column = {a: kit.table(Node(RowTable("column", columns, a), [matrix], (entries,)), entry) for a in columns}
    value = kit.coefficient(Node(RowTable("value", columns), [matrix], (entries,)), entry)
    return span("sum", counter, start, stop, value * read(column))


@dataclass(frozen=True)
class SparseInput(MatrixProduct):
    cancels: ClassVar[bool] = True

    def prefers_host(self, node: Node, sizes: Sizes) -> bool:
        return math.prod(sizes.shape(self.sources)) + math.prod(sizes.shape(self.targets)) > LARGEST_IN_KERNEL

    def on_host(self, node: Node, evaluate: Evaluator, array: Array, transposed: bool, absolute: bool) -> Array:
        given = Node(Transposed(), [node.args[1]], ()) if transposed else node.args[1]
        matrix = evaluate(Node(Converted(array.dtype.name, absolute), [given], ()))
        sources, targets = (self.targets, self.sources) if transposed else (self.sources, self.targets)
        return _times(matrix.dot, array, len(sources), evaluate.sizes.shape(targets))


class PythonOperator:
    """Wraps anything with `shape`, `matvec` and `rmatvec`."""

    def __init__(self, name: str, shape: tuple[int, int], matvec: Any, rmatvec: Any) -> None:
        self.name, self.shape, self._matvec, self._rmatvec = name, shape, matvec, rmatvec

    @functools.cached_property
    def T(self) -> PythonOperator:
        return PythonOperator(self.name, (self.shape[1], self.shape[0]), self._rmatvec, self._matvec)

    def dot(self, columns: Array) -> Array:
        results = [np.ravel(self._matvec(np.array(column, np.float64))) for column in columns.T]
        if np.iscomplexobj(results[0]) or results[0].size != self.shape[0]:
            raise InputError(f"the operator {self.name} must return {self.shape[0]} real numbers")
        return np.stack(results, axis=1)

    def check_adjoint(self) -> None:
        """A wrong adjoint would give a wrong answer with a false certificate."""
        random = np.random.default_rng(0)
        u, y = random.standard_normal((self.shape[1], 1)), random.standard_normal((self.shape[0], 1))
        try:
            image, back = self.dot(u), self.T.dot(y)
        except NotImplementedError:
            raise InputError(f"the operator {self.name} needs an rmatvec, its adjoint") from None
        if not abs(np.vdot(image, y) - np.vdot(u, back)) <= 1e-5 * (np.linalg.norm(image) + np.linalg.norm(back)):
            raise InputError(f"the rmatvec of the operator {self.name} is not the adjoint of its matvec")

    @functools.cached_property
    def norm(self) -> float:
        """By power iteration, with room for what that has not yet found."""
        vector, length = np.random.default_rng(0).standard_normal((self.shape[1], 1)), 1.0
        for _ in range(50):
            vector = self.T.dot(self.dot(vector / length))
            if not (length := float(np.linalg.norm(vector))):
                break
        return 1.05 * math.sqrt(length)


@dataclass(frozen=True)
class OperatorInput(MatrixProduct):
    has_kernel: ClassVar[bool] = False

    def on_host(self, node: Node, evaluate: Evaluator, array: Array, transposed: bool, absolute: bool) -> Array:
        operator = evaluate(node.args[1])
        sources, targets = (self.targets, self.sources) if transposed else (self.sources, self.targets)
        if absolute:  # its entries are hidden, but its norm bounds the steps in the same way
            return np.array(operator.norm * array.max())
        return _times((operator.T if transposed else operator).dot, array, len(sources), evaluate.sizes.shape(targets))


def _multiplicands(node: Node) -> list[Node]:
    return [f for arg in node.args for f in _multiplicands(arg)] if isinstance(node.op, ops.Mul) else [node]


def with_matrices(energy: Energy, matrices: Mapping[str, bool]) -> Energy:
    """Turns `sum(A * v, n)` into a matrix product for each named input; the flag marks a Python operator.

    The first axis of the input runs along the rows, and the others, flattened, along the columns.
    """

    def is_matrix(node: Node) -> bool:
        return isinstance(node.op, ops.Input) and node.op.name in matrices

    def rule(node: Node) -> Node | None:
        if is_matrix(node):
            raise node.error(
                f"{node} is sparse or an operator, so it can stand only in a matrix product such as "
                f"sum({node} * v, {listed(node.axes[1:])[1:-1]}), where v lacks the axis {node.axes[0]}"
            )
        parts = _multiplicands(node.args[0]) if isinstance(node.op, ops.Sum) else []
        matrix = next(filter(is_matrix, parts), None)
        if matrix is None or not isinstance(node.op, ops.Sum) or not isinstance(matrix.op, ops.Input):
            return None
        parts.remove(matrix)
        for sources, targets in ((matrix.axes[1:], matrix.axes[:1]), (matrix.axes[:1], matrix.axes[1:])):
            inner = [part for part in parts if not set(part.axes) & set(targets)]
            outer = [part for part in parts if part not in inner]
            if set(sources) <= set(node.op.axes) and not any(set(part.axes) & set(sources) for part in outer):
                operand = functools.reduce(ops.mul, map(rewrite, inner), ops.ONE)
                operand = ops.broadcast(operand, (*without(operand.axes, sources), *sources))
                value = Node(matrix.op, [], ())
                value = value if targets == matrix.axes[:1] else Node(Transposed(), [value], ())
                product = (OperatorInput if matrices[matrix.op.name] else SparseInput)(sources, targets)(operand, value)
                product = functools.reduce(ops.mul, map(rewrite, outer), product)
                return ops.broadcast(ops.total(product, without(node.op.axes, sources)), node.axes).written_at(
                    node.span
                )
        return None

    rewrite = rewriter(rule)
    return energy.rewritten(rewrite) if matrices else energy
