"""The file formats. Each one's library is imported only when a file needs it."""

from proxlang.io.flow import FLO
from proxlang.io.formats.cfl import CFL
from proxlang.io.formats.dicom import DICOM
from proxlang.io.formats.exr import EXR
from proxlang.io.formats.fits import FITS
from proxlang.io.formats.hdf5 import HDF5
from proxlang.io.formats.matlab import MATLAB
from proxlang.io.formats.mrc import MRC
from proxlang.io.formats.netpbm import NETPBM, PFM
from proxlang.io.formats.nifti import NIFTI
from proxlang.io.formats.npy import NPY, NPZ
from proxlang.io.formats.pictures import PICTURE
from proxlang.io.formats.tables import TABLE
from proxlang.io.formats.tiff import TIFF
from proxlang.io.formats.zarr import ZARR

__all__ = ["CFL", "DICOM", "EXR", "FITS", "FORMATS", "HDF5", "NIFTI", "TIFF", "ZARR"]

# A file is of the first format whose signature it has, or that has no signature and claims its extension. Raw numbers
# can look like any signature, DICOM may begin with a TIFF header, and the heading of a table with "P1".
FORMATS = (CFL, DICOM, PICTURE, TIFF, NPY, TABLE, NETPBM, PFM, FLO, EXR, FITS, HDF5, NPZ, MATLAB, NIFTI, MRC, ZARR)
