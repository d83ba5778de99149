"""A kernel with every kind of branch, and what NumPy makes of it. Both backends run it."""

import numpy as np

from proxlang.kernel import expr
from proxlang.kernel.expr import Field, branch, coord, scalar, span
from proxlang.kernel.form import Kernel, Store

GIVEN = Field("given", ("y", "x"), "float32")


def _cases():
    a, x, y, switch = GIVEN.at(), coord("x"), coord("y"), scalar(0, "switch")
    root, place = branch(a > 0, [expr.sqrt(a), x + 1], [-1.0, 0])
    yield root, lambda a, x, y, switch: np.where(a > 0, np.sqrt(abs(a)), -1)
    yield place, lambda a, x, y, switch: np.where(a > 0, x + 1, 0)
    yield branch(a < 0, [a * a], [expr.exp(a)])[0] + a * a, lambda a, *_: np.where(a < 0, a * a, np.exp(a)) + a * a
    yield branch(switch > 0, [3 * a], [7.0])[0], lambda a, x, y, switch: np.where(switch > 0, 3 * a, 7)
    yield branch(y < 1, [y + 5], [y * y])[0], lambda a, x, y, switch: np.where(y < 1, y + 5, y * y)
    inner = branch(x < 20, [span("sum", "#k", 0, x, a * coord("#k"))], [a + 2])[0]
    yield (
        branch(a > 0, [inner], [0.0])[0],
        lambda a, x, y, switch: np.where(a > 0, np.where(x < 20, a * x * (x - 1) / 2, a + 2), 0),
    )
    term = branch(coord("#k") < x, [a * coord("#k")], [1.0])[0]
    yield span("sum", "#k", 0, 3, term), lambda a, x, *_: sum(np.where(k < x, a * k, 1) for k in range(3))


VALUES, ORACLES = zip(*_cases(), strict=True)
STORES = tuple(Store(Field(f"case{k}", GIVEN.axes, "float32"), value) for k, value in enumerate(VALUES))
KERNEL = Kernel("branches", GIVEN.axes, "float32", STORES)


def check_branches(backend):
    """Along a row, whole vectors take one side, the other, and both."""
    given = np.float32(np.random.default_rng(0).uniform(-1, 1, (3, 37)))
    given[0], given[1, :16] = abs(given[0]), -abs(given[1, :16])
    y, x = np.indices(given.shape)
    workspace = backend.workspace({"y": 3, "x": 37}, 1)
    workspace.upload(GIVEN, given)
    program = workspace.program([KERNEL])
    for switch in (0.0, 1.0):
        program.run(np.array([[switch]]))
        for field, oracle in zip(KERNEL.writes, ORACLES, strict=True):
            expected = np.broadcast_to(oracle(given, x, y, switch), given.shape)
            np.testing.assert_allclose(workspace.download(field), expected, rtol=1e-5, err_msg=field.name)
    workspace.close()
