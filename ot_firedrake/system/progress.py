"""Live progress in a terminal, a log or a notebook."""

import html
import math
import sys
import time
from collections import deque
from typing import Any, Self


def in_notebook() -> bool:
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return hasattr(shell, "kernel")


def wanted_by_default() -> bool:
    """Whether a person is watching."""
    return in_notebook() or sys.stderr.isatty()


class ProgressDisplay:
    """A solver callback that keeps one line up to date, or adds a line to a log every few seconds."""

    def __init__(self, shown: bool) -> None:
        self.shown, self.live = shown, wanted_by_default()
        self._line: Any = None
        self._level: tuple = ()
        self._count, self._text, self._last = 0, "", -math.inf

    def __enter__(self) -> Self:
        self._text = "setting up (the first run compiles kernels)"
        self._show()
        return self

    def __exit__(self, *exception: object) -> None:
        self._show()
        if self._line is not None and not in_notebook():
            self._line.close()

    def __call__(self, entry: dict[str, Any]) -> None:
        level = entry["shape"], entry["steps"]
        self._count = self._count + 1 if level == self._level else 1
        self._level = level
        krylov = f", {entry['linear_iterations']} Krylov" if entry["linear_iterations"] else ""
        sides = " x ".join(map(str, entry["shape"]))
        text = (
            f"{entry['seconds']:.1f} s, {sides} x {entry['steps']} steps, iteration {self._count}: "
            f"objective {entry['objective']:.4e}, gradient {entry['gradient_norm']:.1e}{krylov}"
        )
        self.say(text, urgent=self._count == 1)

    def say(self, text: str, urgent: bool = False) -> None:
        """Show a line, unless one was shown just now. A log gets every ``urgent`` one."""
        self._text = text
        if time.monotonic() - self._last > (0.2 if self.live else 2.0) or (urgent and not self.live):
            self._show()

    def _show(self) -> None:
        text, self._text, self._last = self._text, "", time.monotonic()
        if not (self.shown and text):
            return
        if in_notebook():
            from IPython.display import HTML, display

            content = HTML(f"<code>{html.escape(text)}</code>")
            if self._line is None:
                self._line = display(content, display_id=True)
            else:
                self._line.update(content)
        elif self.live:
            from tqdm import tqdm

            self._line = tqdm(bar_format="{desc}", dynamic_ncols=True) if self._line is None else self._line
            self._line.set_description_str(text)
        else:
            print(text, file=sys.stderr, flush=True)


class Countdown:
    """The time left for some tasks, from the pace of the latest."""

    def __init__(self, tasks: int) -> None:
        self._left = tasks
        self._paces: deque[float] = deque(maxlen=50)

    def finished(self, tasks: int, seconds: float) -> None:
        """Count some tasks that have run side by side."""
        self._left -= tasks
        self._paces.append(seconds / tasks)

    def left(self, spent: float = 0.0) -> str:
        """Words to add to a line, given the seconds spent on each current task; none before one has ended."""
        if not self._paces or self._left <= 0:
            return ""
        # The first task compiles kernels and has no start, so it counts only until there is another.
        paces = list(self._paces)[1:] or self._paces
        pace = sum(paces) / len(paces)
        if spent > pace:  # the current task is overdue, which says something of those after it
            pace = (sum(paces) + spent) / (len(paces) + 1)
        seconds = math.ceil(self._left * pace - min(spent, pace))
        if not seconds:  # the last one is overdue
            return ""
        if seconds < 100:
            return f", about {seconds} s left"
        hours, minutes = divmod(round(seconds / 60), 60)
        return f", about {f'{hours} h ' * bool(hours)}{minutes} min left"
