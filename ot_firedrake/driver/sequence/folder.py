"""The folder of a tracked sequence: a result for each pair, and a record of what they all share."""

import json
import os
import re
from contextlib import suppress
from pathlib import Path
from typing import Any

from ot_firedrake.errors import InputError
from ot_firedrake.io import atomic_write, store
from ot_firedrake.io.atomic import require_writable, writing
from ot_firedrake.result import Result, load

FORMAT_VERSION = 2
RECORD, CHECKPOINT = "track.json", "checkpoint.npz"
MAP_FILES = (
    *("maps.npz", "maps.png", "maps.vtk", "pathlines.vtk"),
    *("speed.nii.gz", "source.nii.gz", "peclet.nii.gz", "pathlines.nii.gz"),
)


class TrackFolder:
    """Says where things are, and finds what an earlier run has left. Only the package's own files are ever removed."""

    def __init__(self, path: str | os.PathLike) -> None:
        self.path = Path(path).expanduser()
        self.total, self.maps = self.path / "total", self.path / "maps"

    def pair(self, index: int) -> Path:
        return self.path / f"pair_{index:04d}"

    def earlier_record(self, *, resume: bool, overwrite: bool) -> dict[str, Any] | None:
        """The record of the run to carry on, if there is one. A folder that may not be written is refused."""
        require_writable(self.path)
        record = self.path / RECORD
        if resume and record.exists():
            return _read(record)
        occupied = record.exists() or self._pairs() or self.total.exists() or self.maps.exists()
        if occupied and not overwrite:
            remedy = "carry on with --resume, or start again" if record.exists() else "choose another, or replace them"
            raise InputError(f"{self.path} already holds tracked pairs: {remedy} with --overwrite")
        return None

    def begin(self, record: dict[str, Any]) -> None:
        """Start afresh."""
        with writing(self.path):
            (self.path / RECORD).unlink(missing_ok=True)
            self.clear(0)
            self.path.mkdir(parents=True, exist_ok=True)
            with atomic_write(self.path / RECORD) as temporary:
                temporary.write_text(json.dumps({"format_version": FORMAT_VERSION, **record}, indent=2) + "\n")

    def clear(self, first: int) -> None:
        """Remove the pairs from ``first`` on, and what was composed from them."""
        with writing(self.path):
            for name in MAP_FILES:
                (self.maps / name).unlink(missing_ok=True)
            with suppress(OSError):  # it stays if the user keeps other files there
                self.maps.rmdir()
            for folder in self.total, *(self.pair(index) for index in self._pairs() if index >= first):
                (folder / CHECKPOINT).unlink(missing_ok=True)
                store.remove(folder)

    def stored(self, index: int) -> Result | None:
        """A pair's result, unless it is missing or damaged."""
        try:
            return load(self.pair(index))
        except InputError:
            return None

    def _pairs(self) -> list[int]:
        names = (re.fullmatch(r"pair_(\d{4,})", path.name) for path in self.path.glob("pair_*") if path.is_dir())
        return [int(name[1]) for name in names if name]


def _read(path: Path) -> dict[str, Any]:
    try:
        record = json.loads(path.read_text())
        version, _ = int(record["format_version"]), (record["scale"], record["parameters"], record["inputs"])
    except (OSError, ValueError, KeyError, TypeError):
        raise InputError(f"{path} is damaged; start again with --overwrite") from None
    if version > FORMAT_VERSION:
        raise InputError(f"{path} has format version {version}, from a newer ot-firedrake; upgrade to resume")
    return record
