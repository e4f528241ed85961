"""``python -m ot_firedrake``."""

import sys

from ot_firedrake.cli import program

sys.exit(program())
