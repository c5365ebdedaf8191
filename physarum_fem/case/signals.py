"""The signals that ask a run to end."""

import signal
import threading
from typing import Any, Self


class Stop:
    """Notes the signals that ask a run to end, once it has something to save."""

    def __enter__(self) -> Self:
        self.asked = False
        self._before: dict[int, Any] = {}
        return self

    def __exit__(self, *_: object) -> None:
        for number, handler in self._before.items():
            signal.signal(number, handler or signal.SIG_DFL)

    def arm_if(self, wanted: bool) -> None:
        """From now on, note the signals rather than die of them."""
        if wanted and threading.current_thread() is threading.main_thread():
            for number in (signal.SIGTERM, signal.SIGINT, signal.SIGUSR1):
                self._before[number] = signal.signal(number, self._note)

    def _note(self, *_: object) -> None:
        self.asked = True
