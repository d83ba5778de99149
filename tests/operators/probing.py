"""Runs one operator of a model in kernels, forwards and backwards."""

import numpy as np

from proxlang.engines.saddle.plan import plan_for
from proxlang.engines.saddle.session import Session
from proxlang.graph.axes import PART, from_parts, in_parts
from proxlang.kernel.expr import ONE, add_up
from proxlang.kernel.form import Store
from proxlang.run.monitor import Monitor
from proxlang.run.options import Options
from proxlang.split.flow import Forward, adjoint
from proxlang.split.splitter import split


def both_ways(plan, node, absolute):
    out, (u,) = plan.steps("probe"), plan.primals.values()
    image, given, back = out.temporary(node.axes), out.temporary(node.axes), u.twin("back")
    forward = Forward(out, lambda _, at: ONE if absolute else u.field(at).at(), absolute)
    out.emit("forward", [Store(field, forward(node, at)) for at, field in image.parts])
    addends = adjoint(out, [(node, at, ONE if absolute else field.at()) for at, field in given.parts], absolute)
    unknown = plan.saddle.primals[0].variable.node
    out.emit("back", [Store(field, add_up(addends.get(out.taps.entry(unknown, at), []))) for at, field in back.parts])
    return out.steps, image, given, back


def check_operator(problem, function, bounds=False, dtype="float64", tolerance=1e-11, output="z"):
    """An output, linear in the unknown `u`, against `function` and by the dot test. Either may be complex."""
    binding, random = problem._binding, np.random.default_rng(1)
    node, axes, sizes = binding.energy.results[output], binding.energy.variable("u").axes, binding.evaluate.sizes
    u, y = random.standard_normal(sizes.shape(axes)), random.standard_normal(sizes.shape(node.axes))

    def in_real_numbers(u):
        value = function(from_parts(u, axes))
        return in_parts(value) if PART in node.axes else value

    expected = in_real_numbers(u)
    np.testing.assert_allclose(binding.evaluate.having({"u": u})(node), expected, atol=1e-11)
    plan, options = plan_for(split(binding.energy, sizes), dtype), Options(threads=1)
    session = Session(plan, binding.evaluate, options, Monitor(options))
    steps, image, given, back = plan.build(both_ways, node, False)
    session.put(plan.primals["u"], u)
    session.put(given, y)
    session.run(steps)
    np.testing.assert_allclose(session.get(image), expected, atol=tolerance)
    assert abs(np.vdot(expected, y) - np.vdot(u, session.get(back))) <= tolerance * np.sqrt(u.size + y.size)
    if bounds:
        matrix = np.stack([in_real_numbers(unit.reshape(u.shape)).ravel() for unit in np.eye(u.size)], axis=1)
        steps, image, _, back = plan.build(both_ways, node, True)
        session.run(steps)
        rows, columns = (np.sqrt(np.maximum(session.get(block).ravel(), 1e-300)) for block in (image, back))
        assert np.linalg.norm(matrix / rows[:, None] / columns, 2) <= 1 + 1e-9
