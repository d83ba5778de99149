"""Arrays of other libraries."""

import dask.array
import nibabel
import numpy as np
import pytest
import xarray
from numpy.testing import assert_array_equal
from PIL import Image

from proxlang.errors import InputError, ProxWarning
from proxlang.io import Data
from tests.io.copying import bound, copy_model, read, value_of

pytestmark = pytest.mark.filterwarnings("error")

VOLUME = np.random.default_rng(0).random((3, 10, 12))


class Tensor:
    """Has DLPack, and nothing else."""

    def __init__(self, array):
        self.__dlpack__, self.__dlpack_device__ = array.__dlpack__, array.__dlpack_device__


def test_any_dlpack_array_binds_without_a_copy():
    assert np.shares_memory(read(Tensor(VOLUME), "zyx"), VOLUME)
    assert_array_equal(read([Tensor(plane) for plane in VOLUME], "zyx"), VOLUME)
    assert read(Tensor(np.uint8([[255]])), kind="image") == 1


@pytest.mark.parametrize(
    ("error", "cause"),
    [
        (RuntimeError("Can't call numpy() on Tensor that requires grad."), "detach it"),
        (TypeError("BFloat16"), "array: BFloat16"),
    ],
)
def test_a_tensor_that_cannot_be_read_says_why(error, cause):
    class Refusing:
        def __array__(self, *_, **__):
            raise error

        __dlpack__ = __array__

    with pytest.raises(InputError, match=cause):
        read(Refusing())


@pytest.mark.parametrize("dtype", [float, np.int16, int])
def test_masks_survive_lists_and_dask(dtype):
    frame = np.ma.masked_equal(np.array([[1, -9999]], dtype), -9999)
    lazy = dask.array.from_array(np.ma.stack([frame, frame]))
    for given in ([frame, frame], (list(frame), list(frame)), lazy, [lazy[0], frame], [[[1, np.ma.masked]]] * 2):
        assert_array_equal(read(given, "zyx"), [[[1, np.nan]]] * 2)


@pytest.mark.parametrize(
    ("names", "axes", "order"),
    [
        (("x", "z", "y"), "zyx", (1, 2, 0)),
        (("band", "y", "x"), "yxc", (1, 2, 0)),
        (("Time", "lon", "lat"), "tyx", (0, 2, 1)),
        (("c", "a", "b"), "yxc", (1, 2, 0)),
        (("dim_0", "dim_1", "dim_2"), "zyx", (0, 1, 2)),
    ],
)
def test_xarray_fits_by_name(names, axes, order):
    assert_array_equal(read(xarray.DataArray(VOLUME, dims=names), axes), VOLUME.transpose(order))


def test_named_frames_are_never_channels():
    with pytest.raises(InputError, match="3 frames"):
        read(xarray.DataArray(VOLUME, dims=("z", "y", "x")), "yxc", "image")


def test_coordinates_give_the_spacing_and_the_direction():
    f = xarray.DataArray(VOLUME[0], {"y": np.arange(10) * 0.5, "x": np.arange(12) * 0.25}, ("y", "x"))
    binding = bound(copy_model("yx", None, "input g[y, x]\noutput h = spacing(f)"), f=f, g=f[::-1].T)
    assert value_of(binding, "spacing(f)").tolist() == [0.5, 0.25]
    assert_array_equal(value_of(binding, "g"), VOLUME[0])


@pytest.mark.parametrize("given", [VOLUME, VOLUME[None], VOLUME[:1, None]])
def test_channels_first_are_noticed_and_can_be_said(given):
    with pytest.warns(ProxWarning, match="channels first.*--axes f=c,y,x"):
        read(given, "yxc", "image")
    said = read(Data(given, axes="cyx" if len(given.squeeze()) == 3 else "yx"), "yxc", "image")
    assert_array_equal(said, given.reshape(-1, 10, 12).transpose(1, 2, 0))


@pytest.mark.parametrize(
    ("axes", "cause"), [("yx", "needs 3 different axes"), ("yyx", "different"), ("kyx", "k is not an axis")]
)
def test_wrong_axes_are_refused(axes, cause):
    with pytest.raises(InputError, match=cause):
        read(Data(VOLUME, axes=axes), "yxc")


def test_a_tiff_that_pillow_opened_is_turned_once(tmp_path):
    exif = Image.Exif()
    exif[274] = 6
    Image.fromarray(pixels := np.uint8(255 * VOLUME[0])).save(tmp_path / "a.tif", exif=exif, compression="tiff_lzw")
    with Image.open(tmp_path / "a.tif") as image:
        assert_array_equal(read(image), np.rot90(pixels, -1))


def test_a_nibabel_image_is_as_its_file():
    assert_array_equal(read(nibabel.Nifti1Image(VOLUME, np.eye(4)), "zyx"), VOLUME.T)


def test_a_gradient_goes_back_to_the_layout_that_was_given():
    binding = bound("rof", f=Data(VOLUME[None], axes="cyx"), lam=2)
    assert_array_equal(binding.as_bound("f", value_of(binding)), VOLUME[None], strict=True)
    assert value_of(binding.with_values({"lam": 3}), "lam") == 3
