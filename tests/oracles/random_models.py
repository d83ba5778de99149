"""Random convex models from the catalogue, each written twice: as text at a random scale, and in CVXPY at scale one.

The text's unknowns are `s` times CVXPY's, and its energy is `gain` times CVXPY's.
"""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator

from tests.oracles import operators as plain

HEAD = """\
grid y, x
input f[y, x, c], g[y, x, c], mask[y, x], weights[y, x], k[ky, kx], ey[y, x], ex[y, x], mix[d, c], small[i, j, c]
input dense[m, y, x], thin[m, y, x], hidden[m, y, x], b[m, c]
param s
"""
BORDERS = list(plain.PAD)


@dataclass
class Case:
    text: str
    inputs: dict
    optimum: float
    multipliers: dict  # only those that are unique


@dataclass
class Affine:
    """`rows` has one row for each point and one column for each entry of the group, which spans `group`."""

    text: str
    rows: cp.Expression
    group: str
    on_grid: bool


class Generator:
    def __init__(self, seed):
        random = self.random = np.random.default_rng(seed)
        self.shape = shape = (int(random.integers(3, 7)), int(random.integers(3, 7)), int(random.integers(1, 4)))
        self.s, self.gain = 10 ** random.uniform(-2, 2.5), 10 ** random.uniform(-3, 3)
        self.has_field = random.random() < 0.15
        self.u, self.w = cp.Variable(int(np.prod(shape))), cp.Variable(2 * int(np.prod(shape)))
        self.inside = (
            random.dirichlet(np.ones(shape[2]), shape[:2]) if shape[2] > 1 else random.uniform(0.2, 0.8, shape)
        )
        grid, rows = shape[:2], 7
        self.scaled = {"f": random.random(shape), "g": self.inside, "small": random.random((2, 3, shape[2]))}
        self.scaled["b"] = random.standard_normal((rows, shape[2]))
        self.data = {
            "mask": (random.random(grid) < 0.5).astype(float),
            "weights": random.uniform(0.2, 2, grid),
            "k": random.uniform(-0.1, 0.4, random.integers(2, 5, 2)),
            "ey": random.uniform(-1, shape[0], grid),
            "ex": random.uniform(-1, shape[1], grid),
            "mix": random.standard_normal((2, shape[2])),
            **{name: random.standard_normal((rows, *grid)) / 4 for name in ("dense", "thin", "hidden")},
        }
        self.data["thin"] *= random.random((rows, *grid)) < 0.3
        self.params, self.constraints, self.named = {}, [], {}

    def choose(self, options):
        return options[self.random.integers(len(options))]

    def param(self, value):
        self.params[f"p{len(self.params)}"] = float(value)
        return f"p{len(self.params) - 1}"

    def affine(self, text, function, group="c", offset=0.0, on_grid=True, points=2):
        shape = function(np.zeros(self.shape)).shape
        flat = plain.matrix(function, self.shape) @ self.u + np.broadcast_to(offset, shape).ravel()
        return Affine(text, cp.reshape(flat, (int(np.prod(shape[:points])), -1), "C"), group, on_grid)

    def residual(self):
        f, weights = self.scaled["f"], self.data["weights"][..., None]
        return self.choose(
            [
                lambda: self.affine("(u - f)", lambda u: u, offset=-f),
                lambda: self.affine("(f - u)", lambda u: -u, offset=f),
                lambda: self.affine("(weights * (u - f))", lambda u: weights * u, offset=-weights * f),
                lambda: self.affine("(2 * u - f)", lambda u: 2 * u, offset=-f),
            ]
        )()

    def measurement(self):
        data, f, small, border = self.data, self.scaled["f"], self.scaled["small"], self.choose(BORDERS)
        name, mask = self.choose(["dense", "thin", "hidden"]), data["mask"][..., None]
        off_grid = {"offset": -small, "on_grid": False}
        return self.choose(
            [
                lambda: self.affine("(mask * (u - f))", lambda u: mask * u, offset=-mask * f),
                lambda: self.affine(
                    f"(conv(u, k, border = {border}) - f)", lambda u: plain.conv(u, data["k"], border), offset=-f
                ),
                lambda: self.affine(
                    "(sample(u, ey, ex) - f)", lambda u: plain.sample(u, data["ey"], data["ex"]), offset=-f
                ),
                lambda: self.affine("(downsample(u, i, j) - small)", lambda u: plain.downsample(u, 2, 3), **off_grid),
                lambda: self.affine("(crop(u, i = 1, j = 0) - small)", lambda u: u[1:3, :3], **off_grid),
                lambda: self.affine("(cumsum(u, x) - f)", lambda u: u.cumsum(axis=1), offset=-f),
                lambda: self.affine("(sum(mix * u, c) - s)", lambda u: u @ data["mix"].T, "d", -1.0),
                lambda: self.affine(
                    f"(sum({name} * u, y, x) - b)",
                    lambda u: np.tensordot(data[name], u),
                    "c",
                    -self.scaled["b"],
                    False,
                    1,
                ),
            ]
        )()

    def variation(self):
        border, (dy, dx) = self.choose(BORDERS), self.choose([(0, 1), (1, -1), (-2, 1), (0, 3)])
        return self.choose(
            [
                lambda: self.affine("grad(u)", plain.grad, "c, dir"),
                lambda: self.affine("grad(u)", plain.grad, "c, dir"),
                lambda: self.affine(f"grad(u, border = {border})", lambda u: plain.grad(u, border), "c, dir"),
                lambda: self.affine(f"diff(u, y = {dy}, x = {dx})", lambda u: plain.diff(u, dy, dx)),
                lambda: self.affine(
                    f"(shift(u, y = {dy}, x = {dx}, border = {border}) - u)",
                    lambda u: plain.shift(u, dy, dx, border) - u,
                ),
                lambda: self.affine("laplacian(u)", plain.laplacian),
                lambda: self.affine("hessian(u)", plain.hessian, "c, dir, dir2"),
                lambda: self.affine("(u - sum(u, x) / size(x))", lambda u: u - u.mean(axis=1, keepdims=True)),
            ]
        )()

    def atom(self, z, coercive):
        """The text of a convex function of z, its degree in the scale, and its CVXPY twin entry by entry."""
        t, rows, lengths, by = z.text, z.rows, cp.norm(z.rows, 2, axis=1), z.group
        options = [
            (f"{t}^2", 2, cp.square(rows)),
            (f"abs({t})", 1, cp.abs(rows)),
            (f"norm({t}, {by})", 1, lengths),
            (f"sqrt(sum({t}^2, {by}))", 1, lengths),
            (f"norm({t}, {by})^2", 2, cp.square(lengths)),
            (f"norm({t}, {by}, p = inf)", 1, cp.max(cp.abs(rows), axis=1)),
            (f"huber({t}, 0.1 * s)", 1, cp.huber(rows, 0.1) / 0.2),
            (f"huber(norm({t}, {by}), 0.1 * s)", 1, cp.huber(lengths, 0.1) / 0.2),
            (f"max(abs({t}) - 0.05 * s, 0)", 1, cp.pos(cp.abs(rows) - 0.05)),
            (f"max({t}, -2 * {t})", 1, cp.maximum(rows, -2 * rows)),
            (
                f"sqrt({t}^2 + (0.1 * s)^2)",
                1,
                cp.norm(cp.vstack([cp.vec(rows, "C"), np.full(rows.size, 0.1)]), 2, axis=0),
            ),
            (f"abs({t})^1.5", 1.5, cp.power(cp.abs(rows), 1.5)),
            (f"{t}^4", 4, cp.power(rows, 4)),
            (f"max(norm({t}, {by}) - 0.1 * s, 0)", 1, cp.pos(lengths - 0.1)),
        ]
        if not coercive:
            options += [
                (f"hinge({t} / s)", 0, cp.pos(1 - rows)),
                (f"logistic({t} / s)", 0, cp.logistic(rows)),
                (f"exp({t} / s)", 0, cp.exp(rows)),
                (f"max({t}, 0)^2", 2, cp.square(cp.pos(rows))),
            ]
        if by == "c, dir":
            blocks = [cp.reshape(row, (-1, 2), "C") for row in rows]
            options += 2 * [(f"nuclear({t})", 1, cp.hstack([cp.normNuc(block) for block in blocks]))]
            options += 2 * [(f"spectral({t})", 1, cp.hstack([cp.sigma_max(block) for block in blocks]))]
        return self.choose(options)

    def weighted(self, body, degree, value, weight):
        return f"{self.param(weight * self.gain / self.s**degree)} * sum({body})", weight * cp.sum(value)

    def terms(self, domain):
        random, f = self.random, self.scaled["f"].ravel()
        bounded = domain in (" in [0, s]", " in simplex(c)")
        fidelity = self.measurement() if bounded and random.random() < 0.6 else self.residual()
        yield self.weighted(*self.atom(fidelity, coercive=not bounded), 1.0)
        if self.has_field:
            shape = (*self.shape, 2)
            slope = cp.reshape(plain.matrix(plain.grad, self.shape) @ self.u - self.w, (-1, 2 * shape[2]), "C")
            bend = cp.reshape(plain.matrix(plain.symgrad, shape) @ self.w, (-1, 4 * shape[2]), "C")
            yield self.weighted("norm(grad(u) - w)", 1, cp.norm(slope, 2, axis=1), 10 ** random.uniform(-2, 0))
            yield self.weighted("norm(symgrad(w))", 1, cp.norm(bend, 2, axis=1), 10 ** random.uniform(-2, 0))
        else:
            yield self.weighted(*self.atom(self.variation(), coercive=False), 10 ** random.uniform(-2, 0.5))
        extra, weight = random.random(), 10 ** random.uniform(-2, 0)
        if extra < 0.25:
            yield self.weighted(*self.atom(self.measurement(), coercive=False), weight)
        elif extra < 0.35 and domain:
            yield self.weighted("kl(u, f)", 1, cp.kl_div(f, self.u), weight)
        elif extra < 0.45 and domain:
            yield self.weighted("u / s * log(u / s)", 0, -cp.entr(self.u), weight)
        elif extra < 0.55 and domain:
            yield self.weighted("f * u", 2, cp.multiply(f, self.u), weight)

    def constraint(self):
        """The point `inside` meets it."""
        u, g, s, mask = self.u, self.inside, self.s, np.broadcast_to(self.data["mask"][..., None], self.shape).ravel()
        slopes = self.affine("", plain.grad).rows
        lengths, f = np.linalg.norm(plain.grad(g).reshape(*g.shape[:2], -1), axis=-1), self.scaled["f"].ravel()
        centred, away = u - g.ravel(), np.abs(f - g.ravel())
        text, bound, degree, relation = self.choose(
            [
                ("sum(u) == {}", g.sum(), 1, cp.sum(u) == g.sum()),
                ("sum(u) <= {}", 1.01 * g.sum(), 1, cp.sum(u) <= 1.01 * g.sum()),
                ("sum(f * u) >= {}", 0.99 * f @ g.ravel(), 2, f @ u >= 0.99 * f @ g.ravel()),
                ("sum((u - g)^2) <= {}", 0.2 * away @ away, 2, cp.sum_squares(centred) <= 0.2 * away @ away),
                ("norm(u - g, y, x, c) <= {}", 0.5, 1, cp.norm(centred) <= 0.5),
                ("sum(abs(u - g)) <= {}", 0.3 * away.sum(), 1, cp.norm1(centred) <= 0.3 * away.sum()),
                ("max(abs(u - g)) <= {}", 0.2, 1, cp.norm_inf(centred) <= 0.2),
                (
                    "sum(norm(grad(u - g))) <= {}",
                    0.3 * lengths.sum(),
                    1,
                    cp.sum(cp.norm(slopes - plain.grad(g).reshape(slopes.shape), 2, axis=1)) <= 0.3 * lengths.sum(),
                ),
                ("mask * (u - g) == 0", None, 1, cp.multiply(mask, centred) == 0),
                ("abs(u - g) <= 0.2 * s", None, 1, cp.abs(centred) <= 0.2),
                (
                    "norm(u - g) <= 0.2 * s",
                    None,
                    1,
                    cp.norm(cp.reshape(centred, (-1, g.shape[2]), "C"), 2, axis=1) <= 0.2,
                ),
                (
                    "diff(u - g, x = 1) <= 0.1 * s",
                    None,
                    1,
                    plain.matrix(lambda e: plain.diff(e, 0, 1), self.shape) @ centred <= 0.1,
                ),
                ("sum(u - g, x) == 0", None, 1, plain.matrix(lambda e: e.sum(axis=1), self.shape) @ centred == 0),
                (
                    "norm(grad(u - g)) <= sum(u, c) / 4",
                    None,
                    1,
                    cp.norm(slopes - plain.grad(g).reshape(slopes.shape), 2, axis=1)
                    <= cp.sum(cp.reshape(u, (-1, g.shape[2]), "C"), axis=1) / 4,
                ),
            ]
        )
        self.constraints.append(relation)
        if bound is None:
            return f"subject to {text}\n"
        self.named["limit"] = relation, self.gain / s**degree
        return f"subject to limit: {text.format(self.param(bound * s**degree))}\n"

    def case(self):
        domain = self.choose(["", "", " in [0, s]", " in [0, s]", " in [0, inf]", " in simplex(c)"])
        if "simplex" in domain and self.shape[2] == 1:
            domain = ""
        if "simplex" in domain:
            self.s = 1.0
            self.constraints.append(cp.sum(cp.reshape(self.u, (-1, self.shape[2]), "C"), axis=1) == 1)
        self.constraints += [self.u >= 0] * bool(domain) + [self.u <= 1] * ("s]" in domain)
        texts, values = zip(*self.terms(domain), strict=True)
        constraint = self.constraint() if self.random.random() < 0.45 else ""
        problem = cp.Problem(cp.Minimize(sum(values)), self.constraints)
        problem.solve(cp.CLARABEL, tol_gap_abs=1e-9, tol_gap_rel=1e-9, tol_feas=1e-9)
        assert problem.status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE)
        unknowns = f"var u[y, x, c]{domain}" + ", w[y, x, c, dir]" * self.has_field
        text = f"{HEAD}param {', '.join(self.params)}\n{unknowns}\nminimize {' + '.join(texts)}\n{constraint}"
        inputs = {name: self.s * value for name, value in self.scaled.items()} | self.data | self.params | {"s": self.s}
        inputs["thin"] = sparse.csr_array(inputs["thin"].reshape(7, -1))
        inputs["hidden"] = aslinearoperator(inputs["hidden"].reshape(7, -1))
        redundant = "simplex" in domain and "sum(u) ==" in constraint
        multipliers = {
            name: float(np.ravel(c.dual_value)[0]) * unit for name, (c, unit) in self.named.items() if not redundant
        }
        return Case(text, inputs, self.gain * problem.value, multipliers)


def random_case(seed):
    return Generator(seed).case()
