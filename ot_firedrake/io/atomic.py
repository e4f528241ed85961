"""Write files so that a reader sees the old content or the new, never a part."""

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from ot_firedrake.errors import InputError


@contextmanager
def atomic_write(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a hidden path with the same folder and suffix, which replaces ``path`` if the block succeeds."""
    path = Path(path)
    temporary = path.with_name(f".partial-{secrets.token_hex(6)}{path.suffix}")
    try:
        yield temporary
        flush_to_disk(temporary)
        os.replace(temporary, path)
    finally:
        temporary.unlink(missing_ok=True)


def flush_to_disk(path: Path) -> None:
    """Make sure that a power cut after a rename cannot leave the new name without its content."""
    with path.open("rb+") as file:
        os.fsync(file.fileno())


def require_writable(folder: Path) -> None:
    """Refuse a folder that can neither be written nor made. Nothing is created."""
    existing = next(path for path in (folder, *folder.absolute().parents) if os.path.lexists(path))
    if not os.path.isdir(existing):
        raise InputError(f"cannot write in {str(folder)!r}: {str(existing)!r} is not a folder; choose another output")
    if not os.access(existing, os.W_OK | os.X_OK):
        raise InputError(f"cannot write in {str(existing)!r}: permission denied; choose another output")


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Report a full disk, a bad name and the like in one line."""
    try:
        yield
    except OSError as error:
        raise InputError(f"cannot write {str(path)!r}: {error.strerror or error}; choose another output") from error
