"""Where compiled kernels are kept: beside Firedrake's own if that can be written, or else in a folder of the user's."""

import hashlib
import os
import sys
import tempfile
import warnings
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

from ot_firedrake.errors import InputError

FIREDRAKE_CACHES = {"PYOP2_CACHE_DIR": "pyop2", "FIREDRAKE_TSFC_KERNEL_CACHE_DIR": "tsfc", "XDG_CACHE_HOME": ""}
"""The variables that place Firedrake's caches, and where each is by default. loopy's heeds only the last."""


def _firedrake_folder(variable: str) -> Path:
    root = os.environ.get("FIREDRAKE_CACHE_DIR") or Path(sys.prefix, ".cache")
    return Path(os.environ.get(variable) or Path(root, FIREDRAKE_CACHES[variable]))


def _is_own(folder: Path) -> bool:
    return folder.lstat().st_uid == os.geteuid()


def _can_write(folder: Path) -> bool:
    """Try it, because permissions do not tell of a read-only mount or a quota."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=folder):
            return True
    except OSError:
        return False


def _personal_folders() -> Iterator[Path]:
    """The user's cache, and then one in the temporary folder, for the compute nodes that have no home."""
    yield Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"), "ot-firedrake")
    try:
        scratch = Path(tempfile.gettempdir(), f"ot-firedrake-{os.geteuid()}")
        scratch.mkdir(0o700, exist_ok=True)
    except OSError:
        return
    if _is_own(scratch):  # code is loaded from it, so it must not be one that someone else has made
        yield scratch


def _substitute(variable: str, name: str) -> Path:
    """A folder in place of one that cannot be written. A choice of the user's is not passed over in silence."""
    wanted = _firedrake_folder(variable)
    folder = next((root / name for root in _personal_folders() if _can_write(root / name)), None)
    if folder is None:
        raise InputError(f"cannot write compiled kernels in {wanted}; set {variable} to a folder that can be written")
    if os.environ.get(variable) or os.environ.get("FIREDRAKE_CACHE_DIR"):
        warnings.warn(f"cannot write in {wanted}, so compiled kernels are kept in {folder}", stacklevel=1)
    return folder


def redirect_firedrake() -> None:
    """Before Firedrake is imported, point it at caches that this user can write and read."""
    for variable, name in FIREDRAKE_CACHES.items():
        folder = _firedrake_folder(variable)
        if not _can_write(folder):
            os.environ[variable] = str(_substitute(variable, name or "loopy"))
        elif not _is_own(folder.resolve()):  # Firedrake's files can be read only by the user who wrote them
            os.environ[variable] = str(folder / f"user-{os.geteuid()}")


def cached_file(key: Sequence[str], suffix: str, write: Callable[[Path], None]) -> Path:
    """The file for a key, which ``write`` makes if no cache has it yet."""
    name = hashlib.sha256("\0".join(key).encode()).hexdigest()[:32] + suffix
    shared = _firedrake_folder("PYOP2_CACHE_DIR") / "ot_firedrake"
    if os.access(shared / name, os.R_OK):
        return shared / name
    for root in _personal_folders():
        if os.access(root / "kernels" / name, os.R_OK):
            return root / "kernels" / name
    usable = _can_write(shared) and not (shared / name).exists()
    folder = shared if usable else _substitute("PYOP2_CACHE_DIR", "kernels")
    try:
        with tempfile.TemporaryDirectory(dir=folder) as scratch:
            draft = Path(scratch, name)
            write(draft)
            draft.chmod(folder.stat().st_mode & 0o755)  # whoever may look in the folder may use the file
            os.replace(draft, folder / name)
    except OSError as error:
        raise InputError(f"cannot write a compiled kernel in {folder}: {error.strerror or error}") from error
    return folder / name


def cached_text(key: Sequence[str], make: Callable[[], str]) -> str:
    """What ``make`` returns, or returned for this key in any earlier run."""

    def write(path: Path) -> None:
        path.write_text(make(), encoding="utf-8")

    return cached_file(key, ".txt", write).read_text(encoding="utf-8")
