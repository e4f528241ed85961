"""Compile C for this processor, and keep the libraries on disk.

PyOP2 could do this, but importing it takes longer than a small solve.
"""

import ctypes
import functools
import hashlib
import os
import platform
import subprocess
import sys
import tempfile
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

FLAGS = "-O3", "-march=native", "-ffast-math", "-fno-finite-math-only", "-fopenmp-simd", "-fPIC", "-std=gnu11"
"""The iterations recognise divergence by infinities and NaN, so those must survive."""


def cache_folder() -> Path:
    """A folder beside Firedrake's own kernels."""
    return Path(os.environ.get("PYOP2_CACHE_DIR") or Path(sys.prefix, ".cache", "pyop2")) / "ot_firedrake"


@functools.cache
def processor() -> str:
    """What ``-march=native`` depends on."""
    try:
        with open("/proc/cpuinfo") as lines:
            return next(line for line in lines if line.startswith(("flags", "Features")))
    except (OSError, StopIteration):
        return platform.machine() + platform.processor()


def cached_file(key: Sequence[str], suffix: str, write: Callable[[Path], None]) -> Path:
    """The file for a key, which ``write`` makes if it is not there yet."""
    path = cache_folder() / (hashlib.sha256("\0".join(key).encode()).hexdigest()[:32] + suffix)
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=path.parent) as folder:
            write(Path(folder, path.name))
            os.replace(Path(folder, path.name), path)
    return path


def cached_text(key: Sequence[str], make: Callable[[], str]) -> str:
    """What ``make`` returns, or returned for this key in any earlier run."""

    def write(path: Path) -> None:
        path.write_text(make(), encoding="utf-8")

    return cached_file(key, ".txt", write).read_text(encoding="utf-8")


def compiled(code: str, signatures: Mapping[str, Sequence[Any]]) -> ctypes.CDLL:
    """The library for some C. A signature is a function's result type, followed by its argument types."""

    def write(path: Path) -> None:
        source, objects = path.with_suffix(".c"), path.with_suffix(".o")
        source.write_text(code, encoding="utf-8")
        compiler = os.environ.get("PYOP2_CC", "mpicc")
        # Linking is apart, because with -ffast-math it would turn denormal numbers off for the whole process.
        subprocess.run([compiler, *FLAGS, "-c", source, "-o", objects], check=True)
        subprocess.run([compiler, "-shared", objects, "-o", path, "-lm"], check=True)

    library = ctypes.CDLL(str(cached_file([code, *FLAGS, processor()], ".so", write)))
    for name, (result, *arguments) in signatures.items():
        function = getattr(library, name)
        function.restype, function.argtypes = result, arguments
    return library
