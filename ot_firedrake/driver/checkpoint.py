"""The state of an unfinished solve, on disk."""

import hashlib
import json
import os
import time
import zipfile
from collections import deque
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI

from ot_firedrake.errors import InputError
from ot_firedrake.io import atomic_write

FORMAT_VERSION = 2
"""Version 2 added volumes, and controls that hold a source's rate."""

SINCE_VERSION_1 = {"straight": False, "diffusion": 0.0, "source": 0.0, "cost_form": None}
"""The inputs that version 1 did not have, with the values that give its problem."""

SHORTEST_INTERVAL = 2.0
WRITING_SHARE = 0.03
"""Checkpoints are spaced so that writing them takes about this share of the time."""

BYTES_PER_SECOND = 3e8
"""A guess at the disk's speed, which spaces the first checkpoint of a level."""


def digest(*arrays: np.ndarray | None) -> str:
    """A fingerprint of the shapes and values of arrays."""
    total = hashlib.sha256()
    for array in arrays:
        total.update(repr(None if array is None else array.shape).encode())
        total.update(b"" if array is None else np.ascontiguousarray(array, float).data)
    return total.hexdigest()


class Record(NamedTuple):
    """A checkpoint's format version, the inputs that it belongs to, and how far its solve had come."""

    version: int
    inputs: dict[str, Any]
    progress: dict[str, Any]


class Checkpoint:
    """An ``.npz`` file with an optimiser's arrays, the solve's progress as JSON, and the inputs that it belongs to."""

    def __init__(self, path: str | os.PathLike, inputs: dict[str, Any], comm: MPI.Comm) -> None:
        self.path, self.comm = Path(path).expanduser(), comm
        self.inputs = json.loads(json.dumps(inputs, default=str))
        self._written, self._cost = -np.inf, 0.0

    def due(self, size: float) -> bool:
        """Whether it is time to write about ``size`` bytes. The first write is due at once."""
        interval = max(SHORTEST_INTERVAL, max(self._cost, size / BYTES_PER_SECOND) / WRITING_SHARE)
        return self.comm.bcast(time.monotonic() - self._written > interval)

    def write(self, progress: dict[str, Any], arrays: Mapping[str, Any]) -> None:
        """Store arrays, or what functions return. Those may be collective, and only one's array is held at a time."""
        start, failure = time.monotonic(), None
        record = json.dumps({"inputs": self.inputs, "progress": progress})
        entries = {"format_version": FORMAT_VERSION, "record": record, **arrays}
        values = ((name, value() if callable(value) else value) for name, value in entries.items())
        if self.comm.rank == 0:
            try:
                self.path.parent.mkdir(parents=True, exist_ok=True)
                with atomic_write(self.path) as temporary, zipfile.ZipFile(temporary, "w") as archive:
                    for name, value in values:
                        with archive.open(f"{name}.npy", "w", force_zip64=True) as file:
                            np.lib.format.write_array(file, np.asarray(value), allow_pickle=False)
                        del value
            except (OSError, InputError) as error:
                failure = f"cannot write the checkpoint {self.path}: {error}"
        deque(values, maxlen=0)  # every rank takes part in every gathering, even after a failure
        self._written = time.monotonic()
        self._cost = self._written - start
        if failure := self.comm.bcast(failure):
            raise InputError(failure)

    def read(self) -> tuple[dict[str, Any], Mapping[str, Any]] | None:
        """The progress and the arrays, or ``None`` if nothing has been written yet."""
        record = read_record(self.path, self.comm)
        if record is None:
            return None
        require_same(record.inputs, self.inputs, f"the checkpoint {self.path}")
        return record.progress, _Arrays(self.path)


class _Arrays(Mapping[str, Any]):
    """A checkpoint's arrays, each read when it is asked for. They are whole, and a rank keeps only its share."""

    def __init__(self, path: Path) -> None:
        self._path = path
        with _opened(path) as file:
            self._names = [name for name in file if name not in ("format_version", "record")]

    def __getitem__(self, name: str) -> Any:
        if name not in self._names:
            raise KeyError(name)
        with _opened(self._path) as file:
            return file[name]

    def __contains__(self, name: object) -> bool:
        return name in self._names

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)


def read_record(path: str | os.PathLike, comm: MPI.Comm) -> Record | None:
    """All of a checkpoint but its arrays, or ``None`` if nothing has been written yet."""
    path = Path(path).expanduser()
    if not comm.bcast(path.exists()):
        return None
    with _opened(path) as file:
        version = int(file["format_version"])
        if version <= FORMAT_VERSION:
            record = json.loads(str(file["record"]))
            return Record(version, (SINCE_VERSION_1 if version == 1 else {}) | record["inputs"], record["progress"])
    raise InputError(f"{path} has format version {version}, from a newer ot-firedrake; upgrade to resume")


def require_same(stored: Mapping[str, Any], inputs: Mapping[str, Any], name: str) -> None:
    """Refuse to carry on with work that was begun on other inputs."""
    if changed := [key for key, value in stored.items() if inputs.get(key) != value]:
        raise InputError(
            f"{name} was made from other inputs (different {', '.join(changed[:3])}); "
            "repeat the original command, or start again with --overwrite"
        )


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    try:
        with np.load(path) as file:
            yield file
    except (OSError, ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile):
        raise InputError(f"{path} is damaged, or not a checkpoint; start again with --overwrite") from None
