"""The brightness that is read from TIFF and PNG files, stacks and grids of numbers."""

import struct
import zlib
from pathlib import Path

import imagecodecs
import numpy as np
import pytest
import tifffile
from PIL import Image

import physarum_fem as pf
from physarum_fem.continuum.coefficients import cell_values
from physarum_fem.inputs.rasters.pixels import read_array, read_brightness
from support import centres, write

SHADES = np.array([[0.0, 0.002, 0.5], [0.25, 1.0, 0.75]])
GREY_16_BIT = np.round(65535 * SHADES).astype(np.uint16)
RGB_16_BIT = np.stack([GREY_16_BIT] * 3, axis=2)


@pytest.mark.parametrize(
    "values, options",
    [
        (SHADES, {}),
        (SHADES.astype(np.float16), {}),
        (GREY_16_BIT, {"compression": "lzw", "byteorder": ">"}),
        (65535 - GREY_16_BIT, {"photometric": "miniswhite"}),
        (np.round(4095 * SHADES).astype(np.uint16), {"bitspersample": 12}),
        (RGB_16_BIT, {"photometric": "rgb"}),
        (RGB_16_BIT.transpose(2, 0, 1), {"photometric": "rgb", "planarconfig": "separate"}),
        (np.rot90(GREY_16_BIT), {"extratags": [(274, "H", 1, 6)]}),
        (np.rot90(GREY_16_BIT, -1), {"extratags": [(274, "H", 1, 8)]}),
    ],
)
def test_every_form_of_tiff_gives_the_same_shades(folder, values, options):
    tifffile.imwrite("a.tif", values, **options)
    np.testing.assert_allclose(read_brightness(Path("a.tif"))[::-1], SHADES, atol=2e-4)


def test_png_with_16_bit_colours_and_grids_of_numbers_keep_their_values(folder):
    Path("a.png").write_bytes(imagecodecs.png_encode(RGB_16_BIT))
    np.save("a.npy", 8 * SHADES)
    np.savetxt("a.txt", 8 * SHADES)
    write("a.csv", "0;0,016;4\n2;8;6\n")
    for name, scale in {"a.png": 1, "a.npy": 8, "a.txt": 8, "a.csv": 8}.items():
        np.testing.assert_allclose(read_brightness(Path(name))[::-1], scale * SHADES, atol=2e-5)
    assert np.isnan(read_brightness(write("a.csv", "# x\n1,NA,\n2,3,\n"))).sum() == 1
    with pytest.raises(pf.InputError, match="line 1: column 1 is '#DIV/0!'"):
        read_brightness(write("a.csv", "#DIV/0!,2\n4,5\n"))
    with pytest.raises(pf.InputError, match="line 2 has 2 numbers"):
        read_brightness(write("a.csv", "1,2,3\n4,5\n"))


@pytest.mark.parametrize("page_by_page", [False, True])
def test_a_stack_fills_a_volume_and_is_refused_in_2d(folder, page_by_page):
    stack = np.arange(8, dtype=np.uint8).reshape(2, 2, 2)
    for part in stack if page_by_page else [stack]:
        tifffile.imwrite("a.tif", part, photometric="minisblack", append=True)
    box = pf.box_mesh((0, 0, 0), (2, 2, 2), 1)
    field = pf.ImageField("a.tif", values=(0, 255))
    x, y, z = centres(box).astype(int)
    np.testing.assert_allclose(cell_values(box, field).means, stack[z, 1 - y, x], atol=1e-5)
    with pytest.raises(pf.InputError, match="stack of 2 pictures, which needs a 3D mesh"):
        cell_values(pf.box_mesh((0, 0), (1, 1), 1), field)
    with pytest.raises(pf.InputError, match="stack of 2 pictures, but a domain"):
        pf.image_mesh("a.tif")


def test_channels_are_not_taken_for_a_stack(folder):
    tifffile.imwrite("a.tif", np.zeros((2, 5, 5), np.uint8), imagej=True, metadata={"axes": "CYX"})
    with pytest.raises(pf.InputError, match="several channels"):
        read_brightness(Path("a.tif"))


# For each value of the tag Orientation, how an upright picture is stored.
STORED_AS = {
    1: lambda upright: upright,
    2: np.fliplr,
    3: lambda upright: np.rot90(upright, 2),
    4: np.flipud,
    5: lambda upright: upright.swapaxes(0, 1),
    6: np.rot90,
    7: lambda upright: np.rot90(upright, 2).swapaxes(0, 1),
    8: lambda upright: np.rot90(upright, -1),
}


def png(samples, bits, chunks):
    """Write a.png from grey or RGB samples of this many bits, with further chunks by their type."""
    rows = []
    for row in samples.reshape(len(samples), -1):
        digits = (row[:, None] >> np.arange(bits)[::-1]) & 1
        rows.append(b"\0" + np.packbits(digits).tobytes())
    colour_type = 0 if samples.ndim == 2 else 2
    header = struct.pack(">IIBBBBB", *samples.shape[1::-1], bits, colour_type, 0, 0, 0)
    chunks = {b"IHDR": header, **chunks, b"IDAT": zlib.compress(b"".join(rows)), b"IEND": b""}
    data = b"\x89PNG\r\n\x1a\n"
    for kind, body in chunks.items():
        data += (
            struct.pack(">I", len(body)) + kind + body + struct.pack(">I", zlib.crc32(kind + body))
        )
    Path("a.png").write_bytes(data)
    return Path("a.png")


@pytest.mark.parametrize("orientation", STORED_AS)
def test_every_route_turns_a_picture_upright(folder, orientation):
    exif = Image.Exif()
    exif[274] = orientation
    chunks = {b"eXIf": exif.tobytes()[6:]}
    for samples, bits in [(RGB_16_BIT, 16), (GREY_16_BIT, 16), (RGB_16_BIT >> 8, 8)]:
        path = png(STORED_AS[orientation](samples), bits, chunks)
        for picture in (path, Image.open(path)):
            np.testing.assert_allclose(read_array(picture), SHADES, atol=4e-3)
    tags = [(274, "H", 1, orientation)]
    for dtype in ("f2", "f8", "i4", "f4"):
        numbers = np.round(500 * SHADES).astype(dtype)
        tifffile.imwrite("a.tif", STORED_AS[orientation](numbers), extratags=tags)
        np.testing.assert_array_equal(read_array("a.tif"), numbers)
    with open("a.tif", "rb") as file:
        np.testing.assert_array_equal(read_array(Image.open(file)), numbers)


@pytest.mark.parametrize("bits, colours", [(2, 1), (4, 1), (8, 1), (16, 1), (8, 3), (16, 3)])
def test_the_transparent_shade_of_a_png_file_counts_as_zero(folder, bits, colours):
    white = 2**bits - 1
    grey = np.array([[0, 1], [2, 3]]) * (white // 3)
    samples = np.squeeze(np.stack([grey] * colours, axis=2))
    path = png(samples, bits, {b"tRNS": struct.pack(">H", grey[1, 0]) * colours})
    np.testing.assert_allclose(read_array(path), [[0, 1 / 3], [0, 1]], atol=1e-6)
