"""A solver's PETSc options: in the database while it runs, and accounted for afterwards."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import petsctools
from mpi4py import MPI
from petsc4py import PETSc

from ot_firedrake.errors import InputError

AT_EXIT = "citations", "memory_view", "options_left"
"""Options that PETSc reads, without any prefix, when the program ends."""


class SolverOptions:
    """Options under one prefix.

    Parameters
    ----------
    options
        All of them, flat: the user's over the method's defaults.
    given
        The user's own, which are the ones to report if nothing reads them.
    prefix
        By default one that no other solver has.
    """

    def __init__(
        self, options: Mapping[str, Any], given: Mapping[str, Any], prefix: str | None, comm: MPI.Comm
    ) -> None:
        self._comm = comm
        self._global = {key: options[key] for key in ("log_view", *AT_EXIT) if key in options}
        prefixed = {key: value for key, value in options.items() if key not in self._global}
        self._manager = petsctools.OptionsManager(prefixed, prefix, default_prefix="ot_")
        self._unread = [key for key in given if key in prefixed]
        self.prefix: str = self._manager.options_prefix
        self.parameters: dict[str, Any] = self._manager.parameters | self._global

    @contextmanager
    def inserted(self) -> Iterator[None]:
        """Hold the options in PETSc's database. With ``log_view``, show the log if the block succeeds."""
        database = PETSc.Options()
        for key in set(AT_EXIT) & set(self._global):
            database[key] = self._global[key]
        log = self._global.get("log_view", False)
        viewer = None if log is False else _start_log("" if log in (None, True) else str(log), self._comm)
        with self._manager.inserted_options():
            yield
            self._unread = [key for key in self._unread if not database.used(self.prefix + key)]
        if viewer is not None:
            PETSc.Log.view(viewer)
            viewer.destroy()

    def unused(self) -> list[str]:
        """A warning's text, if there are options of the user's that no rank has read. This is collective."""
        by_rank = self._comm.allgather(self._unread)
        keys = [key for key in self._unread if all(key in unread for unread in by_rank)]
        if not keys:
            return []
        return [f"unused PETSc option{'s' * (len(keys) > 1)} {', '.join(keys)}: misspelt, or not one of this method's"]


def _start_log(destination: str, comm: MPI.Comm) -> PETSc.Viewer:
    """Begin logging, and return the viewer for PETSc's ``[ascii][:file[:format]]``."""
    kind, file, style = [*destination.split(":", 2), "", ""][:3]
    if kind not in ("", "ascii") or style not in ("", "ascii_info_detail", "ascii_csv"):
        raise InputError(
            f"log_view={destination} must be known when PETSc starts: put -log_view {destination} in PETSC_OPTIONS"
        )
    try:
        viewer = PETSc.Viewer().createASCII(file or "stdout", comm=comm)
    except PETSc.Error:
        raise InputError(f"log_view cannot write {file!r}") from None
    if style:
        viewer.pushFormat(getattr(PETSc.Viewer.Format, style.upper()))
    PETSc.Log.begin()
    return viewer
