"""The ``ot-firedrake`` command."""

from ot_firedrake.cli.command import main

__all__ = ["main"]
