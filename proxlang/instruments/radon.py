"""Line integrals by Joseph's method (IEEE Trans. Med. Imaging 1, 1982), without a matrix.

A ray steps through the rows of the grid, or through its columns if it is nearer to horizontal, and interpolates
linearly along each. With hat(t) = max(0, 1 - |t|), the weight of a pixel in a ray is therefore

    length * hat(the distance from the pixel to the ray, along that row or column)

and in a cone there is a second hat, of their distance along z. The projection sums these weights along each ray, and
its adjoint the same weights over the few rays of each view that touch a pixel, so neither scatters.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import ClassVar

from proxlang.graph import ops
from proxlang.graph.axes import Array, Axes, Sizes, fixed, listed, padded, without
from proxlang.graph.call import Call, function
from proxlang.graph.node import Node
from proxlang.instruments.compiled import by_kernels
from proxlang.instruments.rays import Rays, middle_of, rays
from proxlang.kernel import expr as k
from proxlang.kernel.expr import Expr
from proxlang.operators.base import GROUP, Index, Kit, Read, Staged
from proxlang.syntax import tree


def _hat(distance: Expr) -> Expr:
    return k.maximum(1 - abs(distance), 0.0)


def _interpolated(position: Expr, size: Expr, entry: Callable[[Expr], Expr]) -> Expr:
    """Between two entries of a line that is zero outside. Beyond its ends both hats vanish, so nothing is tested."""
    below = k.clip(k.integer(position), 0, k.maximum(size - 2, 0))
    distance = position - k.real(below)
    return _hat(distance) * entry(below) + _hat(distance - 1) * k.where(size > 1, entry(below + 1), 0.0)


@dataclass(frozen=True)
class Radon(Staged):
    """The arguments after the operand are its `Rays`."""

    stores_operand: ClassVar[bool] = True
    grid: Axes  # y and x; in a cone, z before them
    view: str
    detector: Axes  # the columns; in a cone, the rows before them

    def ends(self, node: Node) -> tuple[Axes, Axes]:
        return self.grid, (self.view, *self.detector)

    @property
    def _twin(self) -> str:
        """A twin of the first axis that lies last in memory, for a transposed copy."""
        return padded(self.grid[0], fixed("twin", 1))

    def _turned(self, node: Node) -> Axes:
        return (*without(node.args[0].axes, self.grid[:1]), self._twin)

    @property
    def _framed(self) -> Axes:
        """The detector with two zeros at either end."""
        return tuple(padded(axis, fixed("frame", 5)) for axis in self.detector)

    def innermost(self) -> Axes:
        """Vectors run along the detector. In a cone they run upwards, where all their rays have one ground plan."""
        pairs = zip(self.detector[::-1], self._framed[::-1], strict=True)
        return (self._twin, self.view, *(axis for pair in pairs for axis in pair))

    def _centred(self, kit: Kit, axis: str, index: Expr) -> Expr:
        return index - 0.5 * (kit.size(axis) - 1)

    def _width(self, beam: Rays[Node], kit: Kit, view: Index, row: Expr, column: Expr) -> Expr:
        """How far apart the rays are at a pixel."""
        right, down = self._centred(kit, self.grid[-1], column), self._centred(kit, self.grid[-2], row)
        depth = -(right * kit.datum(beam.sin, view) + down * kit.datum(beam.cos, view))
        return kit.datum(beam.pitch, {}) * (1 + kit.datum(beam.convergence, {}) * depth)

    def forward(self, node: Node, read: Read, kit: Kit) -> Expr:
        beam, first, (y, x), twin = Rays(*node.args[1:]), self.grid[0], self.grid[-2:], self._twin
        # With the transposed copy, neighbouring rays read neighbouring entries whichever way they run.
        image = kit.stored(read({}), node.args[0].axes, inside=False)
        turned = kit.stored(image({first: kit.coord(twin)}), self._turned(node), inside=False)

        def pixel(steep: bool, step: Expr, across: Expr) -> Expr:
            row, column = (step, across) if steep else (across, step)
            if len(self.grid) == 2:
                return image({y: row, x: column}) if steep else turned({x: column, twin: row})
            height = (kit.coord(self.detector[0]) - kit.datum(beam.middle, {})) * self._width(
                beam, kit, {}, row, column
            )
            level = height + 0.5 * (kit.size(first) - 1)
            return _interpolated(level, kit.size(first), lambda z: turned({y: row, x: column, twin: z}))

        def along(steep: bool, stepped: str, crossed: str) -> Expr:
            counter, own = kit.counter("step"), ops.compare(beam.steep, "==", ops.const(steep))
            own = ops.largest(own, self.detector[:1])  # the rays of one vector take their steps together
            step, count = k.coord(counter), ops.mul(own, ops.size(stepped))
            position = kit.datum(beam.start, {}) + kit.datum(beam.slope, {}) * step
            crossing = _interpolated(position, kit.size(crossed), lambda across: pixel(steep, step, across))
            return k.span("sum", counter, 0, kit.table(count, {}), crossing)

        return kit.datum(beam.length, {}) * k.where(
            kit.datum(beam.steep, {}) > 0, along(True, y, x), along(False, x, y)
        )

    def adjoint(self, node: Node, read: Read, kit: Kit) -> Expr:
        beam, (y, x), frames = Rays(*node.args[1:]), self.grid[-2:], dict(zip(self.detector, self._framed, strict=True))
        inner, inside = {axis: kit.coord(frame) - 2 for axis, frame in frames.items()}, k.TRUE
        for axis, index in inner.items():
            inside = inside & (index >= 0) & (index < kit.size(axis))
        weighted = k.where(inside, kit.datum(beam.length, inner, inside=False) * read(inner), 0.0)
        sinogram = kit.stored(weighted, tuple(frames.get(axis, axis) for axis in node.axes))

        counter = kit.counter("view")
        view = {self.view: k.coord(counter)}
        cos, sin, centre = (kit.datum(table, view) for table in (beam.cos, beam.sin, beam.centre))
        width = self._width(beam, kit, view, kit.coord(y), kit.coord(x))
        right, down = self._centred(kit, x, kit.coord(x)), self._centred(kit, y, kit.coord(y))

        def touching(axis: str, seen: Expr, slant: Callable[[Expr], Expr], entry: Callable[[Index], Expr]) -> Expr:
            """Sums over the rays around the place where the pixel is seen."""
            count = k.lift(2, "int") if beam.taps == ops.const(2) else kit.table(beam.taps, {})
            first = k.call("floor", seen + (1 - 0.5 * count))

            def tap(ray: Expr, further: int = 0) -> Expr:
                index = k.clip(k.integer(ray) + 2, 0, kit.size(axis) + 2) + further
                return _hat((ray - seen + further) * (width * slant(ray + further))) * entry({frames[axis]: index})

            if count.is_const(2):
                return tap(first) + tap(first, 1)
            own = kit.counter(f"tap{self.detector.index(axis)}")
            return k.span("sum", own, 0, count, tap(first + k.coord(own)))

        def slant(ray: Expr) -> Expr:
            """A distance along the row or column that the ray crosses, over the same along the detector."""
            if beam.convergence == ops.ZERO:
                return kit.datum(beam.length, view)
            tilt = kit.datum(beam.convergence, {}) * kit.datum(beam.pitch, {}) * (ray - centre)
            return 1 / k.maximum(abs(tilt * cos - sin), abs(cos + tilt * sin))

        def column(index: Index) -> Expr:
            if len(self.grid) == 2:
                return sinogram({**view, **index})
            height = kit.datum(beam.middle, {}) + self._centred(kit, self.grid[0], kit.coord(self._twin)) * (1 / width)
            return touching(self.detector[0], height, lambda _: k.ONE, lambda row: sinogram({**view, **index, **row}))

        seen = (right * cos - down * sin) * (1 / width) + centre
        back = k.span("sum", counter, 0, kit.size(self.view), touching(self.detector[-1], seen, slant, column))
        if len(self.grid) == 2:
            return back
        return kit.stored(back, self._turned(node))({self._twin: kit.coord(self.grid[0])})

    def evaluate(self, node: Node, args: Sequence[Array], sizes: Sizes) -> Array:
        return by_kernels(node, args, sizes)

    def format(self, args: Sequence[str]) -> str:
        return f"radon({args[0]})"


def _detector_axes(call: Call, operand: Node, theta: Node) -> Axes:
    axes: list[str] = []
    for name in [call.next() for _ in range(max(1, len(call.positional)))]:
        free = without(call.scope.axes, (*call.scope.grid, *operand.axes, *theta.axes, *axes))
        if not isinstance(name, tree.Name) or name.name not in free or len(axes) == 2:
            raise name.span.error(
                f"expected an axis for the detector (two for a cone) that is not on the grid, {operand} or {theta}"
            )
        axes.append(call.scope.axes[name.name])
    return tuple(axes)


@function("radon(e, theta, s, centre = c, pitch = 1, source = inf, detector = source)", GROUP)
def _radon(call: Call) -> Node:
    """Line integrals in pixels over the last two grid axes, at the angles `theta[a]` in radians; `a` and the detector
    axis `s` replace those two. The axis of rotation is seen at `s = centre`, by default the middle. `pitch` is the
    width of a detector pixel. A fan has its `source` that far from the axis, and its flat `detector` that far from the
    source. `radon(e, theta, r, s, ...)` is a cone over three grid axes, whose central plane is seen in the row
    `r = middle`. See [CT](ct.md#geometry)."""
    operand, theta = call.value(), call.data("the angles of radon")
    if len(theta.axes) != 1 or theta.axes[0] in (*call.scope.grid, *operand.axes):
        raise call.error(f"the angles need one axis of their own, but {theta} has {listed(theta.axes)}")
    detector = _detector_axes(call, operand, theta)
    grid = tuple(axis for axis in call.scope.grid if axis in operand.axes)[-1 - len(detector) :]
    if len(grid) <= len(detector):
        raise call.error(f"this beam crosses {len(detector) + 1} grid axes, but {operand} has {listed(grid)}")

    def option(key: str, default: Node, axes: Axes = ()) -> Node:
        value = call.data(key, key) if key in call.keywords else default
        if without(value.axes, axes):
            raise call.error(f"{key} cannot vary along {listed(without(value.axes, axes))}")
        return value

    def length(key: str, default: Node) -> Node:
        return ops.Positive(f"the {key}")(option(key, default)) if key in call.keywords else default

    centre = option("centre", middle_of(detector[-1]), theta.axes)
    middle = option("middle", middle_of(detector[0])) if len(detector) == 2 else ops.ZERO
    pitch, source = length("pitch", ops.ONE), length("source", ops.INF) if "source" in call.keywords else None
    if source:
        pitch = ops.div(ops.mul(pitch, source), length("detector", source))
    elif len(detector) == 2 or "detector" in call.keywords:
        raise call.error(
            "a fan or a cone needs 'source = ...'; a parallel beam takes each slice by itself, on one axis s"
        )
    beam = rays(grid, detector, theta, centre, middle, pitch, source)
    axes = (*theta.axes, *without(operand.axes, grid), *detector)
    return Node(Radon(grid, theta.axes[0], detector), [operand, *beam], axes)
