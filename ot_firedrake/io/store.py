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
from collections.abc import Callable, Collection, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from ot_firedrake.errors import InputError
from ot_firedrake.io.atomic import flush_to_disk, require_writable, writing
from ot_firedrake.io.paraview import require_meshio

Writers = Mapping[str, Callable[[Path], None]]
"""For each file's name in the folder, in the order of writing, the function that writes it to a path."""

FORMAT_VERSION = 2
_ARCHIVE, _REPORT = "result.npz", "report.json"
_VERSION_1_FILES = ("flow.flo", "flow.png", "morph.gif", "summary.png")
_FILES = (*_VERSION_1_FILES, "moved.nii.gz", "jacobian.nii.gz", "displacement.nii.gz", "source.nii.gz")
_SERIES_FILE = re.compile(r"frames/frame_\d+\.(png|tif|nii\.gz)|paraview/(state_\d+\.vtu|morph\.pvd)")
_STAGING_PREFIX = ".saving-"
_REQUIRED_ARRAYS = ("states", "velocity", "flow", "target")
_OPTIONAL_ARRAYS = ("colour", "superpixels", "centres", "source", "spacing", "affine")
_EXACT_ARRAYS = ("centres", "spacing", "affine")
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
    _require_free(folder, [_ARCHIVE, _REPORT, *_FILES], overwrite)
    if paraview:
        require_meshio()


def save(
    folder: Path, arrays: Mapping[str, Any], report: Mapping[str, Any], writers: Writers, *, overwrite: bool
) -> None:
    """Write the archive of the arrays that are not None, the report, and the files that are derived from them."""
    require_writable(folder)
    _require_free(folder, [_ARCHIVE, _REPORT, *writers], overwrite)
    text = json.dumps(_plain({**report, "format_version": FORMAT_VERSION}), indent=2, allow_nan=False)
    with writing(folder):
        folder.mkdir(parents=True, exist_ok=True)
        for abandoned in folder.glob(f"{_STAGING_PREFIX}*"):  # by a save that was killed
            shutil.rmtree(abandoned, ignore_errors=True)
        with tempfile.TemporaryDirectory(prefix=_STAGING_PREFIX, dir=folder) as name:
            staging = Path(name)
            _write_archive(staging / _ARCHIVE, arrays, text, list(writers))
            (staging / _REPORT).write_text(text + "\n", encoding="utf-8")
            for file, write in writers.items():
                (staging / file).parent.mkdir(exist_ok=True)
                write(staging / file)
            stale = set(_derived_files(folder / _ARCHIVE)) - set(writers)
            _publish(staging, folder, [*writers, _REPORT, _ARCHIVE])
        _delete(folder, stale)


def remove(folder: Path) -> None:
    """Delete the files of the result in a folder, and the folder if nothing else is in it."""
    with writing(folder):
        _delete(folder, [*_derived_files(folder / _ARCHIVE), _REPORT, _ARCHIVE])
    with suppress(OSError):
        folder.rmdir()


def load_fields(path: Path) -> dict[str, Any]:
    """Return the arrays and the report in a folder or an archive. A field that serves every step comes once."""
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
        fields["velocity"] = np.broadcast_to(velocity[0].copy(), velocity.shape)  # version 1 repeats it
    return {**fields, "report": report}


def _delete(folder: Path, names: Collection[str]) -> None:
    for name in names:
        (folder / name).unlink(missing_ok=True)
    for parent in {(folder / name).parent for name in names} - {folder}:
        with suppress(OSError):  # it stays if the user keeps other files there
            parent.rmdir()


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


def _write_archive(path: Path, fields: Mapping[str, Any], report: str, derived: list[str]) -> None:
    """Write what `numpy.savez` would, converting a slice at a time so that no large array is copied."""
    arrays = {**fields, "format_version": FORMAT_VERSION, "report": report, "optional_files": json.dumps(derived)}
    large = fields["states"].size > _MOST_DOUBLES
    with zipfile.ZipFile(path, "w") as archive:  # compression saves little, and can take longer than the solve
        for key, value in arrays.items():
            if value is None:
                continue
            array = np.asarray(value)
            single = large and array.dtype.kind == "f" and key not in _EXACT_ARRAYS
            dtype = np.dtype(np.float32) if single else array.dtype
            with archive.open(f"{key}.npy", "w", force_zip64=True) as file:
                header = {"descr": dtype.str, "fortran_order": False, "shape": array.shape}
                np.lib.format.write_array_header_1_0(file, header)
                for part in array if array.ndim > 2 else [array]:
                    file.write(np.ascontiguousarray(part, dtype).reshape(-1).view(np.uint8).data)


def _derived_files(archive: Path) -> list[str]:
    """Return the files that an earlier save wrote beside its archive and report. No others are ever deleted."""
    try:
        with archive.open("rb") as file, np.lib.npyio.NpzFile(file, allow_pickle=False) as stored:
            names = json.loads(stored["optional_files"].item())
            if stored["format_version"] == 1:
                names += _VERSION_1_FILES
            return [name for name in names if name in _FILES or _SERIES_FILE.fullmatch(name)]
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
