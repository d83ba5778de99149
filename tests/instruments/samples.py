"""The scanners' files that the docs name, in the working folder."""

import h5py
import numpy as np
import scipy.io
import tifffile

from proxlang.problems import scans

SIDE = 24


def lay_out_scans():
    degrees = 15.0 * np.arange(12)
    integrals = 0.1 * scans.line_integrals(SIDE, np.radians(degrees), rows=2)
    with h5py.File("scan.h5", "w") as file:
        for name, frames in zip(("data", "data_white", "data_dark"), scans.raw_frames(integrals).values(), strict=True):
            file[f"exchange/{name}"] = frames
        file["exchange/theta"] = degrees
    scipy.io.savemat("disc.mat", {"CtDataLimited": {"sinogram": integrals[:, 0], "parameters": {"angles": degrees}}})

    (clean, maps), random = scans.coil_pictures(SIDE, 2), np.random.default_rng(0)
    k = np.fft.fftshift(np.fft.fft2(np.fft.ifftshift(maps * clean, (1, 2)), norm="ortho"), (1, 2))
    arrays = {"sinogram": integrals[:, 0], "theta": np.radians(degrees), "cone": integrals, "kspace": k, "maps": maps}
    arrays |= {"spokes": k, "trajectory": np.moveaxis(np.indices((SIDE, SIDE)), 0, -1) - SIDE // 2}
    for name, array in arrays.items():
        np.save(name, array)
    tifffile.imwrite("stack.tif", random.poisson(2 + 50 * scans.phantom(SIDE, 5)).astype(np.uint16), imagej=True)
    tifffile.imwrite(
        "psf.tif", np.pad(np.full((1, 1, 1), 20, np.uint16), ((2, 2), (1, 1), (1, 1)), constant_values=1), imagej=True
    )
