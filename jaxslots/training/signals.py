"""Turns SIGTERM and Ctrl-C into a request that the loop honours between steps."""

import contextlib
import signal
import threading
from typing import Any


class StopRequest(contextlib.AbstractContextManager["StopRequest"]):
    """`number` is the signal received, or 0. A second Ctrl-C interrupts at once."""

    def __init__(self) -> None:
        self.number = 0
        self._previous: dict[int, Any] = {}

    def __enter__(self) -> "StopRequest":
        if threading.current_thread() is threading.main_thread():
            self._previous = {
                number: signal.signal(number, self._note) for number in (signal.SIGTERM, signal.SIGINT)
            }
        return self

    def _note(self, number: int, frame: object) -> None:
        if self.number == number == signal.SIGINT:
            raise KeyboardInterrupt
        self.number = number

    def __exit__(self, *failure: object) -> None:
        for number, handler in self._previous.items():
            signal.signal(number, handler or signal.SIG_DFL)
