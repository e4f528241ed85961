"""The ``warp`` command: carry an image, a volume or a table of points along a stored result."""

import argparse
import os
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ot_firedrake.errors import InputError

if TYPE_CHECKING:
    from ot_firedrake.result import Result

SUMMARY = "carry another image, a label map or points along a stored result"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("result", metavar="DIR", help="the output of a solve")
    add("image", metavar="IMAGE", help="an image or a volume that lines up with the first frame; or a table of points")
    add("-o", "--output", required=True, metavar="FILE", help="the file to write")
    add("--inverse", action="store_true", help="carry it from the last frame to the first instead")
    add("--points", action="store_true", help="IMAGE is a CSV table of x, y[, z] in the result's pixels")
    switch = argparse.BooleanOptionalAction
    add("--labels", action=switch, help="take the nearest pixel; by default, judged from the image")
    add("--overwrite", action="store_true", help="replace the file if it is there")
    add("-q", "--quiet", action="store_true", help="print only errors")


def run(options: dict[str, Any]) -> str:
    """Run the command, and return one line on what was done. Only now are the libraries imported, so help is quick."""
    from ot_firedrake.io.atomic import require_writable
    from ot_firedrake.io.formats import describe
    from ot_firedrake.result import load

    source, output = (Path(os.path.expanduser(options[name])) for name in ("image", "output"))
    if options["points"] and options["labels"] is not None:
        raise InputError("--labels is for images, and means nothing with --points")
    if os.path.isdir(output):
        example = "points.csv" if options["points"] else "warped.png"
        raise InputError(f"{describe(output)} is a folder; name a file, such as {example}")
    if os.path.lexists(output) and not options["overwrite"]:
        raise InputError(f"{describe(output)} already exists; pass --overwrite to replace it, or choose another name")
    require_writable(output.parent)
    result, inverse = load(options["result"]), options["inverse"]
    if options["points"]:
        done = _warp_table(result, source, output, inverse)
    else:
        done = _warp_image(result, source, output, inverse, options["labels"])
    direction = "from the last frame to the first" if inverse else "from the first frame to the last"
    return f"warped {done}, {direction}, to {describe(output)}"


def _warp_table(result: "Result", source: Path, output: Path, inverse: bool) -> str:
    from ot_firedrake.io.points import read_points
    from ot_firedrake.pictures.captions import size

    table = read_points(source, result.target.ndim)
    table.write(output, result.warp_points(table.points, inverse))
    count = "1 point" if len(table.points) == 1 else f"{len(table.points)} points"
    return f"{count} in the result's {size(result.target.shape)}"


def _warp_image(result: "Result", source: Path, output: Path, inverse: bool, labels: bool | None) -> str:
    """The file keeps its depth, palette, alpha and grid."""
    import numpy as np

    from ot_firedrake.io.images import with_values, write_picture
    from ot_firedrake.io.picture import sides
    from ot_firedrake.result.warp import is_label_map, read_to_warp

    picture = read_to_warp(source, result.target.ndim)
    if labels is None:
        labels = is_label_map(picture)
    if picture.palette is not None and not labels:
        picture = replace(picture, pixels=picture.samples(), palette=None)
    warped = result.warp(picture, labels, inverse=inverse)  # type: ignore[arg-type]
    if picture.missing is not None:  # the mark that the file had for it
        warped = np.ma.filled(warped, picture.pixels[picture.missing][0] if picture.missing.any() else 0)
    if picture.affine is None and result.affine is not None and picture.shape == result.target.shape:
        picture = replace(picture, affine=result.affine, unit="mm")
    write_picture(output, with_values(picture, warped, labels, output))
    method = "as labels, by nearest neighbour" if labels else "as a picture, by cubic interpolation"
    return f"{picture.name} ({sides(picture.shape)}) {method}"
