"""Compile C for this processor, and keep the libraries on disk.

PyOP2 could do this, but importing it takes longer than a small solve.
"""

import ctypes
import functools
import os
import platform
import shutil
import subprocess
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from ot_firedrake.errors import InputError
from ot_firedrake.system.caches import cached_file

FLAGS = "-O3", "-march=native", "-ffast-math", "-fno-finite-math-only", "-fopenmp-simd", "-fPIC", "-std=gnu11"
"""The iterations recognise divergence by infinities and NaN, so those must survive."""


@functools.cache
def processor() -> str:
    """What ``-march=native`` depends on."""
    try:
        with open("/proc/cpuinfo") as lines:
            return next(line for line in lines if line.startswith(("flags", "Features")))
    except (OSError, StopIteration):
        return platform.machine() + platform.processor()


def compiled(code: str, signatures: Mapping[str, Sequence[Any]]) -> ctypes.CDLL:
    """The library for some C. A signature is a function's result type, followed by its argument types."""

    def write(path: Path) -> None:
        source, objects = path.with_suffix(".c"), path.with_suffix(".o")
        source.write_text(code, encoding="utf-8")
        compiler = os.environ.get("PYOP2_CC", "mpicc")
        if shutil.which(compiler) is None:
            raise InputError(
                f"kernels are compiled on first use, but there is no {compiler}; set PYOP2_CC to a C compiler"
            )
        # Linking is apart, because with -ffast-math it would turn denormal numbers off for the whole process.
        subprocess.run([compiler, *FLAGS, "-c", source, "-o", objects], check=True)
        subprocess.run([compiler, "-shared", objects, "-o", path, "-lm"], check=True)

    library = ctypes.CDLL(str(cached_file([code, *FLAGS, processor()], ".so", write)))
    for name, (result, *arguments) in signatures.items():
        function = getattr(library, name)
        function.restype, function.argtypes = result, arguments
    return library
