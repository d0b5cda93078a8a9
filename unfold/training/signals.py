"""How a run handles SIGINT and SIGTERM: finish the step, save, and stop."""

import multiprocessing
import signal
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from types import FrameType

Handler = Callable[[int, FrameType | None], object] | int | None
STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM)
DEFAULT_HANDLERS = (signal.SIG_DFL, signal.default_int_handler)


class Interrupted(BaseException):
    """A signal has stopped a run. Lightning would turn a KeyboardInterrupt into status 1."""

    def __init__(self, number: int, message: str = "interrupted") -> None:
        super().__init__(message)
        self.status = 128 + number


def set_handlers(handlers: Mapping[signal.Signals, Handler]) -> None:
    """Install signal handlers, which only the main thread may do."""
    if threading.current_thread() is threading.main_thread():
        for number, handler in handlers.items():
            signal.signal(number, handler)


class StopRequest:
    """A signal handler whose state a process shares with the ranks that it spawns.

    It leaves alone the signals that somebody else handles or ignores: submitit ignores SIGTERM,
    and waits for the signal that requeues its job.
    """

    def __init__(self) -> None:
        self.signals = [x for x in STOP_SIGNALS if signal.getsignal(x) in DEFAULT_HANDLERS]
        self.number = multiprocessing.RawValue("i", 0)
        self.stepping = multiprocessing.RawValue("b", False)
        self._seen_ctrl_c = False

    def __call__(self, number: int, frame: FrameType | None) -> None:
        """Record the signal. Stop at once if there is nothing to save, or on a second Ctrl-C."""
        self.number.value = number
        ctrl_c = number == signal.SIGINT
        if not self.stepping.value or (ctrl_c and self._seen_ctrl_c):
            raise Interrupted(number)
        self._seen_ctrl_c |= ctrl_c

    @contextmanager
    def listening(self) -> Iterator[None]:
        """Handle the signals, and raise Interrupted after a block that one has cut short."""
        before = {number: signal.getsignal(number) for number in self.signals}
        try:
            set_handlers(dict.fromkeys(self.signals, self))
            yield
        finally:
            set_handlers(before)
        if self.number.value:
            raise Interrupted(self.number.value)
