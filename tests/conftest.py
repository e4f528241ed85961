import importlib
import os
import subprocess
import sys

del sys.argv[1:]  # pytest has read its options, and PETSc would take them for its own
importlib.import_module("firedrake")

# Starting MPI adds variables to the C environment, with which Open MPI refuses to launch the two-rank tests.
for line in subprocess.check_output(["env", "-0"]).split(b"\0"):
    if (name := line.partition(b"=")[0]) and name not in os.environb:
        os.unsetenv(name)
