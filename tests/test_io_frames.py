"""Every way of saving an image reads as its clean twin, or is refused in one line."""

import struct
import zlib

import imagecodecs
import numpy as np
import pytest
import tifffile
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from PIL import Image, ImageOps

from ot_firedrake.errors import InputError
from ot_firedrake.io import peek_shape, read_frames, read_image, read_mask, write_image

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=60)
RANDOM = np.random.default_rng(0)
GREY = RANDOM.integers(0, 256, (7, 9), np.uint8)
COLOUR = RANDOM.integers(0, 256, (7, 9, 3), np.uint8)


def read(source):
    frames = read_frames([source, source])
    assert peek_shape([source, source]) == frames.grey.shape
    return frames


def refused(sources, message, size=None):
    with pytest.raises(InputError, match=message) as caught:
        read_frames(sources, size)
    assert "\n" not in str(caught.value)


@pytest.mark.filterwarnings("ignore:.*read as alpha")
@seeded
@given(st.data(), st.sampled_from(["uint8", "uint16"]), st.sampled_from([(), (2,), (3,), (4,)]))
def test_lossless_files_equal_their_arrays(tmp_path_factory, data, dtype, channels):
    shape = data.draw(st.tuples(st.integers(3, 9), st.integers(3, 9)))
    pixels = data.draw(arrays(dtype, shape + channels))
    pixels[0, 0] = 1  # not wholly transparent
    suffixes = [".png", ".TIF", ".npy", *{(): [".pgm"], (3,): [".ppm"]}.get(channels, [])]
    if dtype == "uint8" and channels in ((), (3,)):
        suffixes.append(".bmp")
    path = tmp_path_factory.getbasetemp() / f"é ü{data.draw(st.sampled_from(suffixes))}"
    write_image(path, pixels)
    assert read_image(path).dtype == dtype
    np.testing.assert_array_equal(read_image(path), pixels)
    np.testing.assert_array_equal(read(path).grey, read(pixels).grey)


@seeded
# PyOP2 compiles with -ffast-math, and loading one of its kernels can turn subnormal numbers off.
@given(
    st.sampled_from([".png", ".jpg", ".tif", ".bmp", ".gif", ".pgm", ".npy"]), st.floats(0, 0.7, allow_subnormal=False)
)
def test_truncated_files_are_refused(tmp_path_factory, suffix, fraction):
    path = tmp_path_factory.getbasetemp() / f"cut{suffix}"
    write_image(path, np.random.default_rng(0).integers(0, 256, (40, 40), np.uint8))
    data = path.read_bytes()
    path.write_bytes(data[: int(fraction * len(data))])
    refused([path, path], "cut")


@seeded
@given(arrays("float64", (2, 3, 5), elements=st.floats(-1e300, 1e300, allow_subnormal=False)))
def test_numeric_data_shares_one_scale(stack):
    frames = read_frames([stack])
    assert np.abs(frames.grey).max() <= 1
    assert frames.scale == (1 if stack.min() >= 0 and stack.max() <= 1 else np.abs(stack).max())
    np.testing.assert_allclose(frames.grey, stack / frames.scale, atol=1e-15)


def test_scaling_by_type():
    np.testing.assert_array_equal(read(GREY).grey[0], GREY / 255)
    np.testing.assert_array_equal(read(GREY * np.uint16(257)).grey[0], GREY / 255)
    np.testing.assert_array_equal(read(GREY / 511).grey[0], GREY / 511)
    np.testing.assert_array_equal(read(GREY > 99).grey[0], GREY > 99)
    counts = read_frames([GREY.tolist(), 2 * GREY.astype(np.int32)])
    assert counts.scale == 2 * int(GREY.max()) and counts.grey[0].max() == 0.5 and counts.notes


def test_grey_saved_as_colour_is_grey():
    frames = read(np.dstack([GREY] * 3))
    assert frames.colour is None
    np.testing.assert_array_equal(frames.grey[0], GREY / 255)
    mixed = read_frames([GREY, COLOUR])
    np.testing.assert_allclose(mixed.colour, np.stack([np.dstack([GREY] * 3), COLOUR]) / 255, atol=1e-7)
    np.testing.assert_allclose(mixed.grey[1], COLOUR @ [0.2125, 0.7154, 0.0721] / 255)


def test_hidden_colour_does_not_leak():
    alpha = np.where(GREY > 128, 255, 0).astype(np.uint8)
    hidden = read_frames([np.dstack([COLOUR, alpha])] * 2, size=5)
    clean = read_frames([COLOUR * (alpha > 0)[..., None]] * 2, size=5)
    np.testing.assert_array_equal(hidden.colour, clean.colour)


@pytest.mark.parametrize("name", ["palette.png", "palette.gif", "palette.tif", "palette.bmp"])
def test_palettes_and_their_transparency(tmp_path, name):
    palette, indices = COLOUR[0].copy(), GREY % 9
    image = Image.fromarray(indices)
    image.putpalette(palette.tobytes())
    image.save(tmp_path / name, transparency=2)
    if name.endswith((".png", ".gif")):
        palette[2] = 0
    np.testing.assert_array_equal(read(tmp_path / name).colour, read(palette[indices]).colour)


def test_a_transparent_grey_level(tmp_path):
    Image.fromarray(GREY).save(tmp_path / "a.png", transparency=int(GREY[1, 1]))
    np.testing.assert_array_equal(read(tmp_path / "a.png").grey[0], np.where(GREY[1, 1] == GREY, 0, GREY) / 255)


def test_sixteen_bit_colour_keeps_its_low_bits(tmp_path):
    (tmp_path / "a.png").write_bytes(imagecodecs.png_encode(COLOUR.astype(np.uint16)))
    np.testing.assert_allclose(read(tmp_path / "a.png").colour[0], COLOUR / 65535, rtol=1e-6)


@pytest.mark.parametrize("white", [15, 100, 1023])
def test_pgm_is_scaled_by_its_own_maximum(tmp_path, white):
    values = GREY % 16
    (tmp_path / "text.pgm").write_text(f"P2\n# a comment\n9 7\n{white}\n" + " ".join(map(str, values.ravel())))
    (tmp_path / "raw.pgm").write_bytes(b"P5 9 7 %d\n" % white + values.astype(">u2" if white > 255 else "u1").tobytes())
    np.testing.assert_array_equal(read_frames([tmp_path]).grey, [values / white] * 2)


@pytest.mark.parametrize("orientation", range(1, 9))
@pytest.mark.parametrize("suffix", [".jpg", ".png", ".tif"])
def test_orientation(tmp_path, orientation, suffix):
    exif = Image.Exif()
    exif[274] = orientation
    path = tmp_path / f"turned{suffix}"
    Image.fromarray(COLOUR).save(path, exif=exif)
    with Image.open(path) as image:
        expected = np.asarray(ImageOps.exif_transpose(image))
    np.testing.assert_array_equal(read(path).colour, read(expected).colour)


@pytest.mark.parametrize(
    ("stored", "options", "twin"),
    [
        (255 - GREY, {"photometric": "miniswhite"}, GREY),
        (GREY < 99, {"photometric": "miniswhite"}, GREY >= 99),
        (GREY, {"compression": "lzw", "bigtiff": True}, GREY),
        (GREY * np.uint16(257), {"byteorder": ">"}, GREY),
        (np.moveaxis(COLOUR, 2, 0), {"photometric": "rgb", "planarconfig": "separate"}, COLOUR),
        (np.dstack([255 - COLOUR, 0 * GREY]), {"photometric": "separated"}, COLOUR),
        (np.dstack([GREY, GREY]), {"photometric": "minisblack", "extrasamples": ["assocalpha"]}, GREY),
        (GREY / 255, {}, GREY),
    ],
)
def test_tiff_dialects(tmp_path, stored, options, twin):
    tifffile.imwrite(tmp_path / "a.tif", stored, **options)
    np.testing.assert_allclose(read(tmp_path / "a.tif").grey, read(twin).grey, atol=1e-15)


@pytest.mark.parametrize("name", ["pages.tif", "pages.gif", "pages.png"])
def test_multipage_files_are_sequences_and_must_be_whole(tmp_path, name):
    stack = np.stack([np.roll(GREY, shift) for shift in range(6)])
    first, *rest = map(Image.fromarray, stack)
    path = tmp_path / name
    first.save(path, save_all=True, append_images=rest)
    assert peek_shape([path]) == stack.shape
    np.testing.assert_array_equal(read_frames([path]).grey, stack / 255)
    data = path.read_bytes()
    for length in range(len(data) // 2, len(data) * 3 // 4, 23):
        path.write_bytes(data[:length])
        refused([path], "damaged")


def test_a_folder_is_read_in_natural_order(tmp_path):
    for value, name in enumerate(["f1.png", "F2.PNG", "f10.png", "f011.bmp"]):
        write_image(tmp_path / name, np.full((3, 3), value, np.uint8))
    for name in ["._f1.png", "Thumbs.db", "notes.txt", "times.csv"]:
        (tmp_path / name).write_text("not a frame")
    frames = read_frames([tmp_path])
    np.testing.assert_array_equal(frames.grey[:, 0, 0], np.arange(4) / 255)
    assert any("times.csv" in note for note in frames.notes)


def test_size_removes_aliasing_and_reconciles_resolutions():
    stripes = np.indices((60, 90))[1] % 2 == 0
    frames = read_frames([stripes, np.ones((20, 30))], size=15)
    assert frames.grey.shape == (2, 10, 15) and frames.original_shape == (60, 90)
    np.testing.assert_allclose(frames.grey[0, :, 1:-1], 0.5, atol=1e-6)  # the filter is one-sided at the edges
    np.testing.assert_allclose(frames.grey[1], 1)
    refused([stripes, np.ones((20, 30))], "--size 30")


def test_bad_input_is_named(tmp_path):
    refused([GREY, GREY.T], "7 x 9.*9 x 7.*crop")
    refused([GREY, np.full(GREY.shape, np.nan)], "image 2 holds no data")
    refused([GREY[:2], GREY[:2]], "3 x 3")
    refused([GREY, GREY], "3 x 3", size=3)
    refused([GREY, GREY], "size must", size=0)
    refused([GREY], "at least 2")
    refused([GREY, GREY * 1j], "complex")
    refused([GREY, [[1, 2], [3]]], "rectangular")
    refused([GREY, GREY[0]], "shape")
    refused([GREY, tmp_path / "two\nlines.png"], "does not exist")
    refused([tmp_path], "no images")
    np.save(tmp_path / "objects.npy", np.array([{}, {}]))
    refused([GREY, tmp_path / "objects.npy"], "objects.npy")


def test_huge_images_are_measured_or_refused_from_the_header(tmp_path):
    path = tmp_path / "huge.png"
    write_image(path, GREY)
    data = path.read_bytes()

    def claim(side):
        chunk = b"IHDR" + struct.pack(">II", side, side) + data[24:29]
        path.write_bytes(data[:12] + chunk + struct.pack(">I", zlib.crc32(chunk)) + data[33:])

    claim(10_000)
    assert peek_shape([path, path]) == (2, 10_000, 10_000)
    claim(50_000)
    with pytest.raises(InputError, match="too many pixels"):
        peek_shape([path, path])


def test_masks():
    mask = np.zeros((8, 12), np.uint8)
    mask[:, 6:] = 1
    np.testing.assert_array_equal(read_mask(mask, (8, 12), (8, 12)), mask)
    np.testing.assert_allclose(read_mask(mask, (4, 6), (8, 12))[0], [0, 0, 0.125, 0.875, 1, 1])
    with pytest.raises(InputError, match="same size"):
        read_mask(mask.T, (4, 6), (8, 12))
    with pytest.raises(InputError, match="zero everywhere"):
        read_mask(0 * mask, (4, 6), (8, 12))
