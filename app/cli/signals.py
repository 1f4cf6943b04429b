"""A command that is told to stop cleans up first, or it would leave PostgreSQL running or a file half made."""

import signal
import sys
from collections.abc import Iterator
from contextlib import contextmanager

_HANGUP = () if sys.platform == "win32" else (signal.SIGHUP,)


@contextmanager
def unwinding_on(*numbers: signal.Signals) -> Iterator[None]:
    """Each signal unwinds the stack, and a second cannot cut that short. A closed terminal counts as SIGTERM."""

    def leave(number: int, _: object) -> None:
        for each in numbers:
            signal.signal(each, signal.SIG_IGN)
        sys.exit(128 + number)

    with keeping_hangup():
        before = {number: signal.signal(number, leave) for number in numbers}
        for number in _HANGUP:
            if signal.getsignal(number) != signal.SIG_IGN:  # as under nohup
                signal.signal(number, lambda *_: signal.raise_signal(signal.SIGTERM))
        try:
            yield
        finally:
            for number, handler in before.items():
                signal.signal(number, handler)


@contextmanager
def keeping_hangup() -> Iterator[None]:
    """Afterwards a closed terminal means what it meant before."""
    before = {number: signal.getsignal(number) for number in _HANGUP}
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


def ignore_hangup() -> None:
    for number in _HANGUP:
        signal.signal(number, signal.SIG_IGN)
