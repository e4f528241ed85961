"""Which frames the user's sources hold, from their headers."""

from collections.abc import Sequence
from dataclasses import replace

from ot_firedrake.errors import InputError
from ot_firedrake.io.axes import ambiguities
from ot_firedrake.io.picture import page_name
from ot_firedrake.io.sources import Source, open_sources
from ot_firedrake.io.stack import Stack

_NOTED_STACKS = 3  # a folder of hundreds of stacks needs no note on each


class Catalogue:
    """The frames of some sources, in order. A file that does not open counts as one frame, which raises its error.

    Attributes
    ----------
    stacks
        Those that opened.
    notes, warnings
        What the user should be told, and where the axes may have been misread.
    """

    def __init__(self, sources: Sequence[Source], axes: str | None) -> None:
        self.notes: list[str] = []
        self.warnings: list[str] = []
        found = list(open_sources(sources, axes, self.notes))
        if len(found) == 1 and isinstance(found[0], Stack):
            found = [self._alone(found[0])]
        self.stacks = [stack for stack in found if isinstance(stack, Stack)]
        self._frames: list[tuple[Stack | InputError, int]] = []
        for stack in found:
            count = stack.count if isinstance(stack, Stack) else 1
            self._frames += [(stack, index) for index in range(count)]

        films = [stack for stack in self.stacks if stack.count > 1]
        for stack in films:
            if len(self.stacks) > 1 and len(stack.placement.shape) == 3 and "t" not in (axes or "").lower():
                raise InputError(
                    f"{stack.name} is 4D, with {stack.count} volumes, where one volume is expected; extract one, or "
                    "give the file alone to follow it through time"
                )
        self.notes += [f"read {stack.name} as a sequence of {stack.count} frames" for stack in films[:_NOTED_STACKS]]
        self.notes += [note for stack in self.stacks for note in stack.notes]
        self.warnings += ambiguities(self.stacks)
        if len(self) < 2:
            self.require_all()
            raise InputError(f"at least 2 frames are needed, but the input holds {len(self)}{self._remedy()}")

    def __len__(self) -> int:
        return len(self._frames)

    def locate(self, index: int) -> tuple[Stack, int]:
        """A frame's stack, and its index there."""
        stack, position = self._frames[index]
        if isinstance(stack, InputError):
            raise stack
        return stack, position

    def name(self, index: int) -> str:
        """What messages call a frame."""
        stack, position = self._frames[index]
        return page_name(stack.name, position, stack.count) if isinstance(stack, Stack) else f"frame {index + 1}"

    def require_all(self) -> None:
        """Raise the error of the first file that did not open."""
        for index in range(len(self)):
            self.locate(index)

    def _alone(self, stack: Stack) -> Stack:
        """ImageJ calls the pages of every plain stack slices, and a lone volume has nothing to move onto."""
        if not stack.slices_may_be_time or stack.count > 1 or stack.length("z") == 1:
            return stack
        self.warnings.append(
            f"{stack.name} calls its {stack.length('z')} pages slices, but is the only input, so they were read as "
            "frames in time; give axes tyx to confirm, or a second volume"
        )
        return replace(stack, axes=stack.axes.replace("z", "t"))

    def _remedy(self) -> str:
        for stack in self.stacks:
            for letter, parts in (("z", "slices"), ("c", "channels")):
                if stack.length(letter) > 1:
                    return f", of {stack.length(letter)} {parts}; give a second, or --axes tyx if the {parts} are times"
            if stack.axes == "syx":  # tifffile writes three or four frames as the planes of a colour image
                return ", in colour; give a second, or --axes tyx if the colours are times"
        return "; give a first and a last image"
