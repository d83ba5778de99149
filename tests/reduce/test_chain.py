"""Reductions chain, go back in reverse, and keep a bound only if each of them does."""

from dataclasses import replace

import numpy as np
import pytest

import proxlang
from proxlang.graph import ops
from proxlang.graph.node import rewriter
from proxlang.pipeline import Pipeline
from proxlang.reduce import base
from proxlang.reduce.base import Bound, Chain, Reduction
from proxlang.run.monitor import Monitor
from proxlang.run.options import Options
from proxlang.run.result import Outcome

F = np.array([1.0, 3.0, 8.0])
BOUND = proxlang.compile("grid x\ninput f[x]\nvar u[x]\nminimize sum((u - f)^2) + 1").bind(f=F)._binding


def substitution(scale, shift, what_of_the_bound=Bound.EXACT):
    class Substitution(Reduction):
        bound = what_of_the_bound

        def __init__(self, energy, evaluate):
            super().__init__(energy, evaluate)
            u = energy.variable("u").node
            new = ops.add(ops.mul(ops.const(scale), u), ops.const(shift))
            self.energy = energy.rewritten(rewriter(lambda node: new if node == u else None))

        def describe(self):
            return f"u stands for {scale} u + {shift}"

        def forward(self, start):
            return {"u": (start["u"] - shift) / scale}

        def back(self, outcome):
            return replace(outcome, values={"u": scale * outcome.values["u"] + shift})

    return Substitution


def test_the_way_back_undoes_the_way_there():
    chain = Chain(BOUND.energy, BOUND.evaluate).through(substitution(2, 0), substitution(1, 3))
    there = chain.forward({"u": F})
    assert np.array_equal(there["u"], F / 2 - 3)
    assert chain.evaluate.having(there).number(chain.energy.objective) == 1
    back = chain.back(Outcome("converged", there, 1.0, 0.5))
    assert np.array_equal(back.values["u"], F)
    assert back.lower_bound == 0.5


def test_one_reduction_that_loses_the_bound_loses_it_for_the_chain():
    chain = Chain(BOUND.energy, BOUND.evaluate).through(substitution(2, 0, Bound.LOST), substitution(1, 3))
    assert chain.back(Outcome("converged", {"u": F}, 1.0, 0.5)).lower_bound is None
    with pytest.raises(TypeError, match="not exact"):
        base.reduction(substitution(2, 0, Bound.RELAXED))


def test_the_pipeline_applies_and_explains_an_entered_reduction(monkeypatch):
    monkeypatch.setattr("proxlang.pipeline.REDUCTIONS", [substitution(2, 1)])
    pipeline = Pipeline(BOUND.energy, BOUND.evaluate, options := Options(threads=1))
    assert pipeline.explain().startswith("u stands for 2 u + 1; the optimum stays the same\n")
    assert np.allclose(pipeline.solve(Monitor(options)).values["u"], F, atol=0.02)
