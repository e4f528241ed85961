"""The folder that holds a result.

``result.npz`` holds all of a result, its report included, and every other file is derived from it. A save writes all
its files to a hidden folder first and then renames them, ``result.npz`` last, so that one rename decides whether the
old result or the new one loads.
"""

import json
import math
import os
import re
import shutil
import tempfile
import zipfile
import zlib
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ot_firedrake.errors import InputError
from ot_firedrake.io import paraview as paraview_files
from ot_firedrake.io.atomic import flush_to_disk, require_writable, writing
from ot_firedrake.io.flow import flow_colours, write_flo
from ot_firedrake.io.images import write_image
from ot_firedrake.pictures.animation import write_gif

if TYPE_CHECKING:
    from ot_firedrake.result import Result

FORMAT_VERSION = 1
_ARCHIVE = "result.npz"
_FILES = (_ARCHIVE, "report.json", "flow.flo", "flow.png", "morph.gif", "summary.png")
_OPTIONAL_FILE = re.compile(r"frames/frame_\d+\.png|paraview/(state_\d+\.vtu|morph\.pvd)")
_STAGING_PREFIX = ".saving-"
_REQUIRED_ARRAYS = ("states", "velocity", "flow", "target")
_OPTIONAL_ARRAYS = ("colour", "superpixels", "centres")
_MOST_DOUBLES = 4_000_000  # results with more state values than this are stored as float32
_DAMAGE = (OSError, ValueError, KeyError, TypeError, EOFError, RuntimeError, zipfile.BadZipFile, zlib.error)


def check_output(folder: str | os.PathLike[str], overwrite: bool, *, paraview: bool = False) -> None:
    """Refuse, before a long solve, an output that could not be saved. Nothing is created.

    Raises
    ------
    InputError
        If the folder cannot be written, if it holds a result's files and ``overwrite`` is false, or if ``paraview``
        is true and meshio is missing.
    """
    folder = Path(os.path.expanduser(folder))
    require_writable(folder)
    _require_free(folder, list(_FILES), overwrite)
    if paraview:
        paraview_files.require_meshio()


def save_result(result: "Result", folder: Path, *, overwrite: bool, frames: bool, paraview: bool) -> None:
    """Write a result's files; see `Result.save`."""
    from ot_firedrake.pictures.summary import draw_summary

    check_output(folder, overwrite, paraview=paraview)
    count = len(result.states)
    frame_names = [f"frames/frame_{index:04d}.png" for index in range(count)] if frames else []
    optional = frame_names + [f"paraview/{name}" for name in paraview_files.file_names(count) if paraview]
    _require_free(folder, optional, overwrite)
    report = json.dumps(_plain({**result.report, "format_version": FORMAT_VERSION}), indent=2, allow_nan=False)

    with writing(folder):
        folder.mkdir(parents=True, exist_ok=True)
        for abandoned in folder.glob(f"{_STAGING_PREFIX}*"):  # by a save that was killed
            shutil.rmtree(abandoned, ignore_errors=True)
        with tempfile.TemporaryDirectory(prefix=_STAGING_PREFIX, dir=folder) as name:
            staging = Path(name)
            _write_archive(staging / _ARCHIVE, result, report, optional)
            (staging / "report.json").write_text(report + "\n", encoding="utf-8")
            write_flo(staging / "flow.flo", result.flow)
            write_image(staging / "flow.png", flow_colours(result.flow))
            write_gif(staging / "morph.gif", result)
            draw_summary(result).savefig(staging / "summary.png", dpi="figure")
            if frames:
                for frame_name, frame in zip(frame_names, result.frames(), strict=True):
                    write_image(staging / frame_name, frame)
            if paraview:
                paraview_files.write_series(staging / "paraview", result)
            stale = set(_optional_files(folder / _ARCHIVE)) - set(optional)
            _publish(staging, folder, [*optional, *reversed(_FILES)])
        for stale_name in stale:
            (folder / stale_name).unlink(missing_ok=True)
        for parent in {(folder / stale_name).parent for stale_name in stale}:
            with suppress(OSError):  # it stays if the user keeps other files there
                parent.rmdir()


def load_fields(path: Path) -> dict[str, Any]:
    """Return the fields of the `Result` in a folder or an archive."""
    archive = path / _ARCHIVE if os.path.isdir(path) else path
    name = repr(str(archive))
    if not os.path.exists(archive):
        raise InputError(f"there is no result at {str(path)!r}; name a folder that holds {_ARCHIVE}")
    try:
        with archive.open("rb") as file, np.lib.npyio.NpzFile(file, allow_pickle=False) as stored:
            version = int(stored["format_version"])
            if version > FORMAT_VERSION:
                raise InputError(
                    f"{name} has format version {version}, but this release reads up to {FORMAT_VERSION}; "
                    "upgrade ot-firedrake"
                )
            fields = {key: stored[key] for key in _REQUIRED_ARRAYS}
            fields |= {key: stored[key] for key in _OPTIONAL_ARRAYS if key in stored}
            report = dict(json.loads(stored["report"].item()))
    except InputError:
        raise
    except PermissionError as error:
        raise InputError(f"cannot read {name}: permission denied") from error
    except _DAMAGE as error:
        cause = " ".join(str(error).split())[:160]
        raise InputError(f"{name} is damaged or is not a result ({cause}); copy it again or repeat the run") from error
    report.pop("format_version", None)
    velocity = fields["velocity"]
    if velocity.ndim == 4 and len(velocity) > 1 and all(np.array_equal(velocity[0], step) for step in velocity[1:]):
        fields["velocity"] = np.broadcast_to(velocity[0].copy(), velocity.shape)
    return {**fields, "report": report}


def _require_free(folder: Path, names: list[str], overwrite: bool) -> None:
    for name in names:
        path = folder / name
        require_writable(path.parent)
        if os.path.isdir(path):
            raise InputError(f"{str(path)!r} is a folder, where the result needs a file; choose another output")
        if os.path.lexists(path) and not overwrite:
            raise InputError(
                f"{str(folder)!r} already holds {name}; pass --overwrite to replace it, or choose another folder"
            )


def _plain(value: Any) -> Any:
    """Return a value in strict JSON's types, with null for NaN and infinity."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if value is None or isinstance(value, str | int) else str(value)


def _write_archive(path: Path, result: "Result", report: str, optional: list[str]) -> None:
    """Write what `numpy.savez` would, converting a slice at a time so that no large array is copied."""
    arrays = {key: getattr(result, key) for key in _REQUIRED_ARRAYS + _OPTIONAL_ARRAYS}
    arrays |= {"format_version": FORMAT_VERSION, "report": report, "optional_files": json.dumps(optional)}
    large = result.states.size > _MOST_DOUBLES
    with zipfile.ZipFile(path, "w") as archive:  # compression saves little, and can take longer than the solve
        for key, value in arrays.items():
            if value is None:
                continue
            array = np.asarray(value)
            dtype = np.dtype(np.float32) if large and array.dtype.kind == "f" and key != "centres" else array.dtype
            with archive.open(f"{key}.npy", "w", force_zip64=True) as file:
                header = {"descr": dtype.str, "fortran_order": False, "shape": array.shape}
                np.lib.format.write_array_header_1_0(file, header)
                for part in array if array.ndim > 2 else [array]:
                    file.write(part.astype(dtype, copy=False).tobytes())


def _optional_files(archive: Path) -> list[str]:
    """Return the optional files that an earlier save wrote. No others are ever deleted."""
    try:
        with archive.open("rb") as file, np.lib.npyio.NpzFile(file, allow_pickle=False) as stored:
            return [name for name in json.loads(stored["optional_files"].item()) if _OPTIONAL_FILE.fullmatch(name)]
    except _DAMAGE:
        return []


def _publish(staging: Path, folder: Path, names: list[str]) -> None:
    """Rename the staged files into place in order, and put the old ones back if the last does not arrive."""
    for name in names:
        flush_to_disk(staging / name)
        (folder / name).parent.mkdir(exist_ok=True)
        if name != names[-1] and (folder / name).exists():
            shutil.copy2(folder / name, staging / f"{name}.old")
    try:
        for name in names:
            os.replace(staging / name, folder / name)
    except BaseException:
        if (staging / names[-1]).exists():
            for name in names:
                if (staging / name).exists():
                    break
                if (staging / f"{name}.old").exists():
                    os.replace(staging / f"{name}.old", folder / name)
                else:
                    (folder / name).unlink()
        raise
