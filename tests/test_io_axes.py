"""A file's own metadata, or the user, says what each axis and sample is."""

import struct
import warnings
import zlib

import imagecodecs
import numpy as np
import pytest
import tifffile
from PIL import Image

from ot_firedrake.driver.inputs import peek, read_inputs
from ot_firedrake.errors import InputError
from ot_firedrake.io import AxesWarning

pytestmark = pytest.mark.filterwarnings("error")
DATA = np.random.default_rng(0).integers(0, 2**16, (3, 5, 2, 7, 9), np.uint16)  # time, z, channel, y, x
FILM = DATA[:, 0, 0]
RGB = np.moveaxis(DATA[:, :3, 0], 1, -1)
LUMA = [0.2125, 0.7154, 0.0721]


def read(*images, **options):
    frames, _ = read_inputs(images, **options)
    return frames


def assert_reads(frames, expected, white=65535):
    assert frames.grey.shape == expected.shape
    np.testing.assert_allclose(frames.grey, expected / white, atol=1e-12)


@pytest.mark.parametrize("kind", [{"imagej": True}, {"imagej": True, "truncate": True}, {"ome": True}, {}])
@pytest.mark.parametrize(
    ("axes", "stored", "mean", "second"),
    [
        ("TCYX", DATA[:, 0], DATA[:, 0].mean(1), DATA[:, 0, 1]),
        ("TZCYX", DATA, DATA.mean(2), DATA[:, :, 1]),
        ("TCYX", DATA[:, :3, 0], DATA[:, :3, 0].mean(1), DATA[:, 1, 0]),
    ],
)
def test_channels_of_a_hyperstack_are_never_time(tmp_path, kind, axes, stored, mean, second):
    path = tmp_path / "stack.tif"
    tifffile.imwrite(path, stored, metadata={"axes": axes}, photometric="minisblack", **kind)
    frames = read(path)
    assert_reads(frames, mean)
    assert frames.colour is None and any("averaged" in note for note in frames.notes)
    assert peek([path]) == (3, mean.shape[1:])
    assert_reads(read(path, channel=1), second)
    with pytest.raises(InputError, match="no channel 3"):
        read(path, channel=3)


def test_ome_axes_in_any_order(tmp_path):
    stored = DATA.transpose(2, 1, 0, 3, 4)
    tifffile.imwrite(tmp_path / "a.ome.tif", stored, metadata={"axes": "CZTYX"}, photometric="minisblack")
    assert_reads(read(tmp_path / "a.ome.tif", channel=0), DATA[:, :, 0])


@pytest.mark.parametrize("stored", ["TYXC", "YXCT", "CXYT", "TCXY", "CTYX"])
@pytest.mark.parametrize("counts", [(6, 5), (3, 4)])
def test_axes_that_tifffile_recorded_in_any_order(tmp_path, stored, counts):
    array = np.random.default_rng(0).random((*counts, 7, 9))
    turned = array.transpose(["TCYX".index(letter) for letter in stored])
    with warnings.catch_warnings(action="ignore"):  # that three or four planes are stored as a colour
        tifffile.imwrite(tmp_path / "a.tif", turned, metadata={"axes": stored})
    np.testing.assert_allclose(read(tmp_path / "a.tif", channel=1).grey, array[:, 1])


def test_one_frame_of_several_channels_is_one_frame(tmp_path):
    for time in (0, 1):
        tifffile.imwrite(tmp_path / f"{time}.tif", DATA[time, 0], imagej=True, metadata={"axes": "CYX"})
    assert_reads(read(tmp_path), DATA[:2, 0].mean(1))
    with pytest.raises(InputError, match=r"2 channels.*axes tyx"):
        read(tmp_path / "0.tif")
    assert_reads(read(tmp_path / "0.tif", axes="tyx"), DATA[0, 0])


def test_a_lone_stack_of_slices_is_a_film_with_a_warning(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", FILM, imagej=True, metadata={"axes": "ZYX"})
    with pytest.warns(AxesWarning, match="axes tyx"):
        assert_reads(read(tmp_path / "a.tif"), FILM)
    assert_reads(read(tmp_path / "a.tif", tmp_path / "a.tif"), np.stack([FILM, FILM]))


@pytest.mark.parametrize("planar", ["contig", "separate"])
def test_extra_samples_that_are_not_alpha(tmp_path, planar):
    def write(samples, **options):
        stored = samples if planar == "separate" else np.moveaxis(samples, 0, -1)
        tifffile.imwrite(tmp_path / "a.tif", stored, planarconfig=planar, **options)
        return [tmp_path / "a.tif"] * 2

    bands = DATA[0, :, 0]
    paths = write(bands[:4], photometric="rgb", extrasamples=["unspecified"])
    assert_reads(read(*paths), np.stack([np.moveaxis(bands[:3], 0, -1) @ LUMA] * 2))
    assert_reads(read(*paths, channel=3), bands[[3, 3]])
    for count in (2, 3, 5):
        paths = write(bands[:count], photometric="minisblack", extrasamples=["unspecified"] * (count - 1))
        assert_reads(read(*paths), np.stack([bands[:count].mean(0)] * 2))


def test_pages_that_were_appended_or_differ_are_a_sequence(tmp_path):
    for frame in FILM:
        tifffile.imwrite(tmp_path / "a.tif", frame, append=True)
    assert_reads(read(tmp_path / "a.tif"), FILM)
    tifffile.imwrite(tmp_path / "a.tif", FILM[0] / 65535, append=True)
    assert_reads(read(tmp_path / "a.tif"), FILM[[0, 1, 2, 0]])


def test_fax_compression(tmp_path):
    Image.fromarray(FILM[0] > 30000).save(tmp_path / "fax.tif", compression="group4")
    assert_reads(read(tmp_path / "fax.tif", tmp_path / "fax.tif"), FILM[[0, 0]] > 30000, white=1)


def test_the_poster_of_an_animation_is_not_a_frame(tmp_path):
    film = (FILM >> 8).astype(np.uint8)
    poster = Image.fromarray(255 - film[0])
    poster.save(tmp_path / "a.png", save_all=True, default_image=True, append_images=list(map(Image.fromarray, film)))
    assert_reads(read(tmp_path / "a.png"), film, white=255)


@pytest.mark.parametrize("film", [FILM, RGB])
def test_animations_keep_sixteen_bits(tmp_path, film):
    photometric = "rgb" if film.ndim == 4 else "gray"
    (tmp_path / "a.png").write_bytes(imagecodecs.apng_encode(np.ascontiguousarray(film), photometric=photometric))
    assert_reads(read(tmp_path / "a.png"), film @ LUMA if film.ndim == 4 else film)


def test_a_deep_animation_is_drawn_patch_by_patch(tmp_path):
    def chunk(kind, body):
        return struct.pack(">I", len(body)) + kind + body + struct.pack(">I", zlib.crc32(kind + body))

    def packed(pixels):
        return zlib.compress(b"".join(b"\0" + row.astype(">u2").tobytes() for row in pixels))

    data = b"\x89PNG\r\n\x1a\n" + chunk(b"IHDR", struct.pack(">IIBBBBB", 9, 7, 16, 2, 0, 0, 0))
    data += chunk(b"acTL", struct.pack(">II", 3, 0)) + chunk(b"IDAT", packed(RGB[2]))  # the poster
    patches = [(RGB[0], 0, 0), (RGB[1, :2, :3], 1, 2), (RGB[1, :3, :2], 4, 0)]  # the second is taken back
    for number, (pixels, corner, disposal) in enumerate(patches):
        control = struct.pack(">5I2H2B", 2 * number, *pixels.shape[1::-1], corner, corner, 1, 10, disposal, 0)
        data += chunk(b"fcTL", control) + chunk(b"fdAT", struct.pack(">I", 2 * number + 1) + packed(pixels))
    (tmp_path / "a.png").write_bytes(data + chunk(b"IEND", b""))
    expected = RGB[[0, 0, 0]]
    expected[1, 1:3, 1:4] = patches[1][0]
    expected[2, 4:7, 4:6] = patches[2][0]
    assert_reads(read(tmp_path / "a.png"), expected @ LUMA)


def test_webp_masks(tmp_path):
    disc = np.hypot(*(np.indices((40, 40)) - 20)) < 13
    Image.fromarray(np.uint8(255) * disc).save(tmp_path / "lossy.webp", quality=60)
    Image.fromarray(np.uint8(disc * (1 + 200 * np.eye(40)))).save(tmp_path / "exact.webp", lossless=True)
    for name in ("lossy.webp", "exact.webp"):
        np.testing.assert_array_equal(read(disc, disc, mask=tmp_path / name).mask, disc)


def test_axes_of_arrays(tmp_path):
    first, last = np.moveaxis(RGB[:2], -1, 1)
    np.testing.assert_array_equal(read(first, last, axes="cyx").colour, read(*RGB[:2]).colour)
    assert_reads(read(DATA[0, 0], DATA[1, 0], axes="cyx"), DATA[:2, 0].mean(1))
    assert_reads(read(DATA[0, :4, 0], DATA[1, :4, 0], axes="CYX"), DATA[:2, :4, 0].mean(1))
    assert_reads(read(np.moveaxis(FILM, 0, -1), axes="yxt"), FILM)
    assert_reads(read(DATA[0, :, 0].T, DATA[1, :, 0].T, axes="xyz"), DATA[:2, :, 0])
    assert_reads(read(*RGB, channel=2), RGB[..., 2])
    assert_reads(read(*FILM, axes="tyx"), FILM)
    np.save(tmp_path / "all.npy", DATA)
    assert_reads(read(tmp_path / "all.npy", axes="tzcyx", channel=1), DATA[:, :, 1])


def test_a_folder_of_slices_is_a_volume(tmp_path):
    for time in (0, 1):
        (tmp_path / str(time)).mkdir()
        for depth in range(5):
            Image.fromarray(DATA[time, depth, 0]).save(tmp_path / f"{time}/{depth}.png")
    assert_reads(read(tmp_path / "0", tmp_path / "1", axes="zyx"), DATA[:2, :, 0])


@pytest.mark.parametrize(
    ("images", "advice", "count"),
    [
        (list(DATA[:2, :3, 0]), "axes cyx", 6),
        (list(DATA[:2, :, 0]), "axes zyx", 10),
        ([np.zeros((20, 20, 6))], "axes yxt", 20),
        (list(np.moveaxis(DATA[:2, 0], 1, -1)), "axes yxc", 2),
    ],
)
def test_arrays_with_two_readings_warn(images, advice, count):
    with pytest.warns(AxesWarning, match=advice) as caught:
        frames = read(*images)
    assert len(frames.grey) == count and frames.warnings == (str(caught[0].message),)
    assert caught[0].filename == __file__


def test_plain_arrays_do_not_warn():
    opaque = np.concatenate([RGB, np.full_like(RGB[..., :1], 65535)], axis=-1)
    for images in ([FILM], [list(FILM)], [RGB], [opaque], [DATA[0, :, 0], FILM[0]]):
        assert read(*images).warnings == ()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"axes": "zyx"}, "names 3 axes"),
        ({"axes": "yy"}, "each axis once"),
        ({"axes": 3}, "each axis once"),
        ({"channel": -1}, "whole number"),
        ({"channel": 1}, "only one channel"),
        ({"spacing": (1, 2, 3)}, "2 positive numbers"),
        ({"spacing": (1, 0)}, "2 positive numbers"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(InputError, match=message):
        read(*FILM, **options)
