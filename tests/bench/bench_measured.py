"""MRI, CT and deconvolution of measured data, against BART, SigPy, ASTRA and Richardson-Lucy on the same energies.

Our times include binding and the certified stop, with the kernels compiled. A peer is told when to stop.
"""

import shutil
import subprocess
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
from scipy import fft, sparse, special

import proxlang
from proxlang import machine, problems
from proxlang.engines.saddle.plan import plan_for
from proxlang.engines.saddle.session import Session
from proxlang.run.monitor import Monitor
from proxlang.run.options import Options
from proxlang.split.splitter import split
from tests.bench import peers
from tests.bench.harness import Skipped, best_times, peak_bytes, shared_folder
from tests.operators.probing import both_ways

TOL = 1e-4
VARIATIONS = {
    "BART": "norm(stack(u - shift(u, y = -1, border = periodic), u - shift(u, x = -1, border = periodic)))",
    "SigPy": "abs(grad(u, border = periodic))",
}


def measured(name):
    return shared_folder() / "data" / "measured" / name


def timed(function):
    start = time.perf_counter()
    return function(), time.perf_counter() - start


def solved(model, inputs, **options):
    with warnings.catch_warnings(action="ignore"):
        model.bind(**inputs).solve(max_iter=2)  # compiles, or loads
    return timed(lambda: model.bind(**inputs).solve(**options))


def by_bart(k, maps):
    """With the settings that came nearest to the optimum in the least time."""
    if not shutil.which("bart"):
        raise Skipped("bart is not installed")
    with tempfile.TemporaryDirectory() as folder:
        for name, array in {"k": k, "maps": maps}.items():
            array.astype(np.complex64).tofile(f"{folder}/{name}.cfl")
            Path(folder, f"{name}.hdr").write_text(f"# Dimensions\n{k.shape[2]} {k.shape[1]} 1 {len(k)}\n")
        command = "bart pics -w 1 -i 300 -R T:3:0:0.005 k maps u"
        subprocess.run(command.split(), cwd=folder, check=True, capture_output=True)
        return np.fromfile(f"{folder}/u.cfl", np.complex64).reshape(k.shape[1:])


def by_sigpy(k, maps):
    peers.needs("sigpy")
    from sigpy.mri.app import TotalVariationRecon

    return TotalVariationRecon(k, maps, 0.005, max_iter=400, show_pbar=False).run()


def brain(report, peer, target):
    inputs = {
        "k": np.load(measured("mri-brain8/cartesian_ksp.npy")),
        "maps": np.load(measured("mri-brain8/espirit_maps.npy")),
    }
    theirs, their_seconds = timed(lambda: {"BART": by_bart, "SigPy": by_sigpy}[peer](**inputs))
    text = problems.path("mri_tv").read_text().replace("norm(grad(u, border = periodic))", VARIATIONS[peer])
    model = proxlang.compile(text)
    result, seconds = solved(model, inputs)
    energy = min(model.bind(**inputs).energy(u=sign * theirs) for sign in (1, -1))
    rows = [(peer, their_seconds, f"{energy:.5f}", ""), ("proxlang", seconds, f"{result.energy:.5f}", result.gap)]
    report.table(("the brain", "s", "energy", "gap"), rows)
    report.target(f"the brain, speed over {peer}", their_seconds / seconds, at_least=target)


def astra_projector(side, theta, centre):
    peers.needs("astra")
    import astra

    geometry = astra.geom_postalignment(astra.create_proj_geom("parallel", 1, side, theta), (side - 1) / 2 - centre)
    return astra, astra.create_projector("linear", geometry, astra.create_vol_geom(side, side))


def projections(report):
    theta, random = np.pi * np.arange(181) / 181, np.random.default_rng(0)
    astra, projector = astra_projector(640, theta, 319.5)
    theirs, u = astra.OpTomo(projector), random.random((640, 640), np.float32)
    text = "grid y, x\ninput f[y, x], theta[a]\naxis s = size(x)\nvar u[y, x]\noutput z = radon(u, theta, s)"
    binding = proxlang.compile(text + "\nminimize sum(abs(z))").bind(f=u, theta=theta)._binding
    plan = plan_for(split(binding.energy, binding.evaluate.sizes), "float32")
    session = Session(plan, binding.evaluate, Options(), Monitor(Options()))
    steps, image, _, _ = plan.build(both_ways, binding.energy.results["z"], False)
    session.put(plan.primals["u"], u)
    best = best_times({"ASTRA": lambda: theirs.BP(theirs.FP(u)), "proxlang": lambda: session.run(steps)}, rounds=3)
    np.testing.assert_allclose(
        session.get(image), theirs.FP(u), atol=1
    )  # of about 300; ASTRA steps along rays in float32
    report.table(("radon and its adjoint, 640 x 640, 181 angles", "s"), best.items())
    report.target("radon and its adjoint, speed over ASTRA", best["ASTRA"] / best["proxlang"], at_least=15)


def primal_dual(forward, backward, sinogram, lam, norm, ratio):
    """Chambolle and Pock's iterates and energies, with the gradient scaled to the norm of the projector."""
    side, tau, sigma = sinogram.shape[1], ratio / (1.42 * norm), 1 / (1.42 * norm * ratio)
    u, q, p = np.zeros((side, side), np.float32), np.zeros_like(sinogram), np.zeros((2, side, side), np.float32)
    images = [np.zeros_like(q), np.zeros_like(p)]
    while True:
        u = np.maximum(u - tau * (backward(q) - np.diff(p[0], axis=0, prepend=0) - np.diff(p[1], axis=1, prepend=0)), 0)
        old, images = images, [forward(u), np.array([np.diff(u, axis=0, append=u[-1:]), np.diff(u, append=u[:, -1:])])]
        q = (q + sigma * (2 * images[0] - old[0] - sinogram)) / (1 + sigma)
        p += sigma * norm**2 / 8 * (2 * images[1] - old[1])
        p /= np.maximum(1, np.hypot(*p) / lam)
        yield 0.5 * np.sum((images[0] - sinogram) ** 2, dtype=float) + lam * np.hypot(*images[1]).sum(dtype=float)


def fewest_iterations(sinogram, theta, centre, lam):
    """Of primal-dual with the best of several fixed steps, on ASTRA's matrix."""
    optimum = proxlang.load("ct_tv").bind(sinogram=sinogram, theta=theta, centre=centre, lam=lam).solve(tol=1e-5).energy
    side, fewest = sinogram.shape[1], 20_000
    astra, projector = astra_projector(side, theta, centre)
    matrix = sparse.csr_array(astra.matrix.get(astra.projector.matrix(projector)), dtype=np.float32)
    norm, transposed = float(sparse.linalg.svds(matrix, 1)[1][0]), matrix.T.tocsr()
    directions = (
        lambda u: (matrix @ u.ravel()).reshape(-1, side),
        lambda q: (transposed @ q.ravel()).reshape(-1, side),
    )
    for ratio in (0.3, 0.1, 1, 0.03, 3):
        energies = zip(range(1, fewest), primal_dual(*directions, sinogram, lam, norm, ratio), strict=False)
        fewest = next((count for count, energy in energies if energy <= optimum * (1 + TOL)), fewest)
    return fewest


def tooth(report, shrink=4):
    """The peer's iterations are counted on a smaller copy, where it needs fewer, and timed at full size."""
    scan, model = measured("ct-tooth/tooth.h5"), proxlang.load("ct_tv")
    entries = {"counts": "data", "flat": "data_white", "dark": "data_dark", "degrees": "theta"}
    inputs = {name: f"{scan}:/exchange/{entry}" for name, entry in entries.items()}
    values = model.bind(**inputs)._binding.evaluate.values
    sinogram, theta, centre, lam = (
        values["sinogram"].astype(np.float32),
        values["theta"],
        *(float(values[n]) for n in ("centre", "lam")),
    )
    astra, projector = astra_projector(640, theta, centre)
    theirs = astra.OpTomo(projector)
    iterates = primal_dual(theirs.FP, theirs.BP, sinogram, lam, 350, 1)
    pace = best_times({"": lambda: next(iterates)}, rounds=3)[""]
    small = sinogram[::shrink].reshape(-1, 640 // shrink, shrink).mean(axis=2)
    count = fewest_iterations(small, theta[::shrink], (centre + 0.5) / shrink - 0.5, lam / shrink**2)
    result, seconds = solved(model, inputs)
    rows = [("primal-dual on ASTRA", count, count * pace, ""), ("proxlang", result.iterations, seconds, result.gap)]
    report.table(("the tooth", "iterations", "s", "gap"), rows)
    report.target("the tooth, speed over primal-dual on ASTRA", count * pace / seconds, at_least=50)


def richardson_lucy(f, psf, steps):
    """With a mirrored border and its exact adjoint, in float32. Returns the energy too."""
    margins, workers = [(n // 2, n // 2) for n in psf.shape], machine.threads()
    shape = [fft.next_fast_len(n + k - 1, real=True) for n, k in zip(f.shape, psf.shape, strict=True)]
    spectrum = fft.rfftn((psf / psf.sum()).astype(np.float32), shape)
    valid = tuple(slice(k - 1, k - 1 + n) for n, k in zip(f.shape, psf.shape, strict=True))

    def blur(u):
        return fft.irfftn(
            fft.rfftn(np.pad(u, margins, "symmetric"), shape, workers=workers) * spectrum, shape, workers=workers
        )[valid]

    def back(ratio):
        wide = np.zeros(shape, np.float32)
        wide[valid] = ratio
        wide = fft.irfftn(fft.rfftn(wide, workers=workers) * spectrum.conj(), shape, workers=workers)
        for n, (margin, _) in zip(f.shape, margins, strict=True):
            wide[margin : 2 * margin] += wide[:margin][::-1]
            wide[n : n + margin] += wide[n + margin : n + 2 * margin][::-1]
            wide = np.moveaxis(wide[margin : margin + n], 0, -1)
        return wide

    u, weight = np.full(f.shape, f.mean(), np.float32), back(np.ones_like(f))
    for _ in range(steps):
        u *= back(f / blur(u)) / weight
    return u, special.kl_div(f, blur(u)).sum(dtype=float)


def confocal(report):
    import tifffile

    f = tifffile.imread(measured("micro-confocal-grid/DeconvolutionSampleVerticalGrid1AU-crop.tif")).astype(np.float32)
    inputs = {"f": f, "psf": np.load(measured("micro-confocal-grid/psf_from_beads.npy")), "lam": 0}
    (u, energy), their_seconds = timed(lambda: richardson_lucy(f, inputs["psf"], 200))
    model = proxlang.load("deconvolve")
    np.testing.assert_allclose(model.bind(**inputs).energy(u=u), energy, rtol=1e-4)
    result, seconds = solved(model, inputs, callback=lambda progress: progress.energy <= energy)
    rows = [
        ("Richardson-Lucy", 200, their_seconds, f"{energy:.1f}"),
        ("proxlang", result.iterations, seconds, f"{result.energy:.1f}"),
    ]
    report.table(("the confocal stack", "iterations", "s", "energy"), rows)
    report.target(
        "deconvolution, speed over Richardson-Lucy", their_seconds / seconds * (result.energy <= energy), at_least=3
    )


def memory(report):
    """Beside the inputs, for a short run with its final bound and result."""
    volumes = {
        "deconvolve": ("dict(f=random.poisson(20, (n // 4, n, n)).astype('f4'), psf=random.random((9, 15, 15)))", 80),
        "ct_volume": ("dict(sinogram=random.random((16, n // 4, n), 'f4'), centre=n / 2)", 48),
    }
    for name, (inputs, target) in volumes.items():
        setup = (
            f"import numpy, proxlang, warnings\nwarnings.simplefilter('ignore')\nrandom = numpy.random.default_rng(0)\n"
            f"model, n = proxlang.load('{name}'), 32\nmodel.bind(**{inputs}).solve(max_iter=12)\n"
            f"n = 256\ninputs = {inputs}"
        )
        used = peak_bytes(setup, "model.bind(**inputs).solve(max_iter=12)")
        report.target(f"{name} at 64 x 256 x 256, bytes a voxel", used / (64 * 256**2), at_most=target)


def run(report):
    parts = [projections, tooth, lambda r: brain(r, "BART", 3), lambda r: brain(r, "SigPy", 5), confocal, memory]
    for part in parts:
        try:
            part(report)
        except Skipped as reason:
            print(f"skipped: {reason}")
