"""Pausing and stopping a run from another thread or a signal handler."""

import threading


class Control:
    """Hand one to `calibrate` or `resume`. A stop is final, so each run needs a new one."""

    def __init__(self) -> None:
        self.is_paused = False
        self.is_stopped = False
        self._cancel = threading.Event()  # what the drivers watch

    def pause(self) -> None:
        self.is_paused = True
        self._cancel.set()

    def proceed(self) -> None:
        self.is_paused = False

    def stop(self) -> None:
        self.is_stopped = True
        self._cancel.set()
