"""Deblurring, TGV and inpainting beside PyProximal; automatic steps beside the best fixed ones; prox_tv."""

import numpy as np
from scipy import ndimage

import proxlang
from tests.bench import peers
from tests.bench.harness import best_times

DEBLUR = """
grid y, x
input f[y, x], k[i, j]
var u[y, x] in [0, 1]
minimize 0.5 * sum((conv(u, k, border = zero) - f)^2) + 0.001 * sum(norm(grad(u)))
"""
ANISOTROPIC = "grid y, x\ninput f[y, x]\nvar u[y, x]\nminimize 0.5 * sum((u - f)^2) + 0.1 * sum(abs(grad(u)))"


def differences(shape):
    import pylops

    return [pylops.FirstDerivative(shape, axis, kind="forward", dtype="float32") for axis in (0, 1)]


def gaussian_blur(clean):
    bell = np.exp(-(np.arange(-4, 5) ** 2) / (2 * 1.5**2))
    return deblurring(clean, np.outer(bell, bell))


def defocus_blur(clean):
    """A disc, which unlike a Gaussian is no outer product."""
    return deblurring(clean, np.hypot(*np.mgrid[-4:5, -4:5]) <= 4)


def deblurring(clean, kernel):
    """On 9 x 9 pixels, with the zero border that PyLops has."""
    import pylops
    import pyproximal

    kernel = kernel / kernel.sum()
    f = peers.noisy(ndimage.convolve(clean, kernel, mode="constant"), 0.01)
    blur = pylops.signalprocessing.Convolve2D(f.shape, kernel.astype("float32"), offset=(4, 4), dtype="float32")
    # Scaling the gradient down gives each dual a step of its own.
    scale = 0.1
    terms = [pyproximal.L2(b=f.ravel()), pyproximal.L21(ndim=2, sigma=0.001 / scale)]
    operator = pylops.VStack([blur, *(scale * part for part in differences(f.shape))])

    def energy(u):
        u = u.reshape(f.shape).astype(float)
        return 0.5 * np.square(ndimage.convolve(u, kernel, mode="constant") - f).sum() + 0.001 * peers.variation(u)

    setup = pyproximal.Box(0, 1), pyproximal.VStack(terms, nn=[f.size, 2 * f.size]), operator, f.ravel(), 1.01, energy
    return proxlang.compile(DEBLUR), {"f": f, "k": kernel}, setup, 10


def tgv(clean):
    import pylops
    import pyproximal

    f = peers.noisy(clean)
    (dy, dx), n, root = differences(f.shape), f.size, 0.5**0.5
    one, zero = pylops.Identity(n, dtype="float32"), pylops.Zero(n, dtype="float32")
    rows = [[dy, -one, zero], [dx, zero, -one], [zero, dy, zero], [zero, zero, dx], [zero, root * dx, root * dy]]

    def energy(state):
        u, wy, wx = state.astype(float).reshape(3, *f.shape)
        mixed = root * (peers.slope(wy, 1) + peers.slope(wx, 0))
        bend = np.sqrt(peers.slope(wy, 0) ** 2 + peers.slope(wx, 1) ** 2 + mixed**2)
        jump = np.hypot(peers.slope(u, 0) - wy, peers.slope(u, 1) - wx)
        return 0.5 * np.square(u - f).sum() + 0.1 * jump.sum() + 0.2 * bend.sum()

    data = pyproximal.VStack([pyproximal.L2(b=f.ravel()), pyproximal.Box(-np.inf, np.inf)], nn=[n, 2 * n])
    norms = pyproximal.VStack([pyproximal.L21(2, 0.1), pyproximal.L21(3, 0.2)], nn=[2 * n, 3 * n])
    start = np.concatenate([f.ravel(), np.zeros(2 * n, "float32")])
    return proxlang.load("tgv"), {"f": f}, (data, norms, pylops.Block(rows), start, 11.4, energy), 0.02


def inpainting(clean):
    """Three pixels in ten are known."""
    import pylops
    import pyproximal

    known = np.random.default_rng(0).random(clean.shape) < 0.3
    f = np.where(known, clean, 0.5).astype("float32")
    box = pyproximal.Box(*(np.where(known, f, end).astype("float32").ravel() for end in (0, 1)))
    gradient = pylops.VStack(differences(f.shape))
    setup = box, pyproximal.L21(2), gradient, f.ravel(), 8, lambda u: peers.variation(u.reshape(f.shape).astype(float))
    return proxlang.load("inpaint"), {"f": f, "known": known}, setup, 0.05


def beside_pyproximal(report, case):
    """The peer's steps are tuned on every fourth row and column, and that is not timed."""
    model, inputs, setup, first = case(peers.camera()[::4, ::4])
    goal = peers.goal_of(model.bind(**inputs))
    ratio, _ = peers.best_ratio(lambda ratio, most: (peers.primal_dual(setup, ratio, goal, most) or [0])[0], first)
    model, inputs, setup, _ = case(peers.camera())
    goal, ours = peers.goal_of(model.bind(**inputs)), model.bind(**inputs).solve()
    unknowns = [ours["u"], *(np.moveaxis(ours["w"], -1, 0) if "w" in ours else [])]
    assert setup[-1](np.ravel(unknowns)) <= goal
    seconds = best_times({"ours": lambda: model.bind(**inputs).solve()}, 3)["ours"]
    count, theirs = peers.primal_dual(setup, ratio, goal, 100_000)
    report.target(f"PyProximal over ours, {case.__name__}", theirs / seconds, at_least=50)
    return case.__name__, ours.iterations, seconds, count, theirs, theirs / seconds


def with_fixed_steps(f, lam):
    """Counts the plain primal-dual iterations to a duality gap of 1e-4, on the hand-written row functions."""
    import numba

    by_hand = peers.rof_by_hand()
    dual_row, primal_row = by_hand.dual_row, by_hand.primal_row

    @numba.njit
    def iterate(u, ahead, px, py, f, lam, tau, sigma, count):
        for _ in range(count):
            for i in range(len(u)):
                dual_row(ahead[i], ahead[min(i + 1, len(u) - 1)], px[i], py[i], lam, sigma)
            for i in range(len(u)):
                primal_row(u[i], ahead[i], px[i], py[i], py[i - 1] if i else 0 * py[0], f[i], tau, np.float32(1))

    def iterations(ratio, most):
        u, ahead, px, py, count = f.copy(), f.copy(), np.zeros_like(f), np.zeros_like(f), 0
        while count < most:
            iterate(u, ahead, px, py, f, *np.float32([lam, ratio / 8**0.5, 1 / ratio / 8**0.5]), 1 + count // 16)
            count += 1 + count // 16
            pull = np.diff(py.astype(float), axis=0, prepend=0) + np.diff(px.astype(float), axis=1, prepend=0)
            energy = peers.rof_energy(u, f, lam)
            if energy + (pull * (f + pull / 2)).sum() <= peers.ACCURACY * energy:
                return count
        return None

    return peers.best_ratio(iterations, 0.001 / lam**1.5)[1]


def automatic_steps(report):
    f, rows = peers.noisy(peers.camera()), []
    for lam in (0.01, 0.03, 0.1, 0.3, 1.0):
        problem = proxlang.load("rof").bind(f=f, lam=lam)
        rows.append(
            (lam, with_fixed_steps(f, lam), *(problem.solve(method=m).iterations for m in (None, "primal-dual")))
        )
    report.table(("ROF, lam", "best fixed ratio", "automatic", "automatic, without acceleration"), rows)
    report.target("automatic over best fixed, at worst", max(row[2] / row[1] for row in rows), at_most=2)


def beside_prox_tv(report):
    import prox_tv

    f, model = peers.noisy(peers.camera()), proxlang.compile(ANISOTROPIC)
    goal, wide = peers.goal_of(model.bind(f=f)), f.astype(float)

    def theirs(count):
        return prox_tv.tv1_2d(wide, 0.1, n_threads=2, max_iters=count)

    def energy(u):
        return 0.5 * np.square(u - f).sum() + 0.1 * sum(np.abs(peers.slope(u, axis)).sum() for axis in (0, 1))

    count = peers.fewest(lambda count: energy(theirs(count)) <= goal, 20)
    times = best_times({"proxlang": lambda: model.bind(f=f).solve(), "prox_tv": lambda: theirs(count)})
    report.table(("anisotropic ROF", "ms"), [(name, 1e3 * seconds) for name, seconds in times.items()])


def run(report):
    peers.needs("pyproximal")
    rows = [beside_pyproximal(report, case) for case in (gaussian_blur, defocus_blur, tgv, inpainting)]
    report.table(("512 x 512", "our iterations", "s", "PyProximal's", "s", "times ours"), rows)
    automatic_steps(report)
    peers.needs("prox_tv")
    beside_prox_tv(report)
