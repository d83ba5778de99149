"""The unknowns as one list of cells, each of which takes one of a few states."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from proxlang.engines.pairwise.labels import label_count
from proxlang.graph import ops
from proxlang.graph.axes import Array, Axes, aligned, without
from proxlang.graph.energy import Energy, Variable
from proxlang.graph.evaluate import Evaluator
from proxlang.graph.node import Node

MOST_STATES = 1 << 15


@dataclass(frozen=True)
class Layer:
    """The cells of one unknown. State s stands for `low + s * step`, or for the label s of a `onehot`."""

    variable: Variable
    axes: Axes
    shape: tuple[int, ...]
    first: int
    states: int
    step: Node

    @property
    def span(self) -> slice:
        return slice(self.first, self.first + math.prod(self.shape))

    @property
    def label_axis(self) -> str:
        return self.variable.domain.axis


def _states(variable: Variable, evaluate: Evaluator, samples: int) -> tuple[int, Node]:
    """How many there are, and the step between them."""
    domain, name = variable.domain, variable.name
    if domain.kind == "onehot":
        return evaluate.sizes[domain.axis], ops.ONE
    if domain.kind == "simplex":
        raise variable.node.error(f"envelopes cannot sample the simplex of {name}; declare it as onehot(...)")
    width = ops.sub(domain.high, domain.low)
    if not np.isfinite(evaluate(width)).all():
        raise variable.node.error(f"envelopes need finite bounds on {name}: declare it 'in [lo, hi]', or as discrete")
    if (evaluate(width) < 0).any():
        raise variable.node.error(f"the lower bound of {name} lies above its upper bound")
    if not domain.discrete:
        return samples, ops.div(width, ops.const(samples - 1))
    step = evaluate.number(domain.step)
    if not 0 < step < math.inf:
        raise variable.node.error(f"the step between the labels of {name} must be positive, not {step:g}")
    count = evaluate.number(width) / step + 1
    if count > MOST_STATES:
        raise variable.node.error(
            f"{name} has {count:,.0f} labels, and envelopes take {MOST_STATES:,}; use a narrower range or a larger step"
        )
    return label_count(evaluate.number(domain.low), evaluate.number(domain.high), step), domain.step


class Cells:
    def __init__(self, energy: Energy, evaluate: Evaluator, samples: int) -> None:
        self._evaluate, self.count = evaluate, 0
        self.layers: dict[str, Layer] = {}
        for variable in energy.variables:
            axes = without(variable.axes, [variable.domain.axis])
            layer = Layer(variable, axes, evaluate.sizes.shape(axes), self.count, *_states(variable, evaluate, samples))
            self.layers[variable.name], self.count = layer, layer.span.stop

    @property
    def sampled(self) -> list[str]:
        """The continuous unknowns."""
        return [name for name, layer in self.layers.items() if not layer.variable.domain.discrete]

    def layer_of(self, cell: int) -> Layer:
        return next(layer for layer in self.layers.values() if cell < layer.span.stop)

    def state_counts(self) -> Array:
        return np.concatenate([np.full(math.prod(y.shape), y.states, np.int32) for y in self.layers.values()])

    def _scale(self, layer: Layer) -> list[Array]:
        nodes = layer.variable.domain.low, layer.variable.domain.high, layer.step
        return [aligned(np.asarray(self._evaluate(node), float), node.axes, layer.axes) for node in nodes]

    def value(self, layer: Layer, states: Array) -> Array:
        """The unknown, from the states of its cells. Those of an ordered unknown may be fractional."""
        states = states.reshape(layer.shape)
        if layer.label_axis:
            chosen = states[..., None] == np.arange(layer.states)
            return aligned(chosen.astype(float), (*layer.axes, layer.label_axis), layer.variable.axes)
        low, high, step = self._scale(layer)
        return np.asarray(np.minimum(low + states * step, high))

    def values(self, states: Array) -> dict[str, Array]:
        return {name: self.value(layer, states[layer.span]) for name, layer in self.layers.items()}

    def nearest(self, values: Mapping[str, Array]) -> Array:
        """The states nearest to these values; the first state for an unknown that is left out."""
        states = np.zeros(self.count, np.int32)
        for name in values.keys() & self.layers.keys():
            layer = self.layers[name]
            if layer.label_axis:
                found = values[name].argmax(layer.variable.axes.index(layer.label_axis))
            else:
                low, _, step = self._scale(layer)
                found = np.clip(np.rint((values[name] - low) / np.where(step > 0, step, 1)), 0, layer.states - 1)
            states[layer.span] = np.ravel(found)
        return states
