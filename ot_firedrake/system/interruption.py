"""Let an iteration finish after Ctrl-C or a scheduler's signal, so that its state can be stored."""

import signal
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from types import FrameType

SIGNALS = signal.SIGINT, signal.SIGTERM, signal.SIGUSR1
"""``mpiexec`` follows the first two with SIGKILL after a second, but only forwards SIGUSR1."""

_received: list[int] = []


def _note(number: int, frame: FrameType | None) -> None:
    # A scheduler may send SIGUSR1 both to a rank and to the launcher that forwards it, so its repeat means nothing.
    if _received and number != signal.SIGUSR1:
        raise KeyboardInterrupt
    _received.append(number)


@contextmanager
def deferred_signals(active: bool, signals: Sequence[int] = SIGNALS) -> Iterator[Callable[[], bool]]:
    """Yield a function that says whether a signal has come, here or in an enclosing block.

    After one has, SIGINT or SIGTERM interrupts at once.
    """
    possible = active and threading.current_thread() is threading.main_thread()
    outermost = all(signal.getsignal(number) is not _note for number in SIGNALS)
    if possible and outermost:
        _received.clear()
    previous = {number: signal.signal(number, _note) for number in signals if possible}
    try:
        yield lambda: possible and bool(_received)
    finally:
        for number, handler in previous.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
