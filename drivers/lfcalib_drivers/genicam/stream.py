"""Getting a frame that was exposed after it was asked for.

Buffers queue up, arrive late or arrive incomplete. Whenever the stream's state is in doubt, it is stopped, which throws
every buffer away.
"""

import time
from collections.abc import Callable
from threading import Event
from typing import Any

import numpy as np
from harvesters.core import Callback

from lfcalib import Interrupted, PassingFault

# harvesters waits for ever on 0, and with much less than this it misses frames that are waiting.
_FETCH_S = 0.005
# A frame sooner than this share of the exposure cannot answer the trigger; the rest allows for coarse clocks.
_EARLIEST_SHARE = 0.9


class _Incomplete(Callback):
    has_happened = False

    def emit(self, context: object = None) -> None:
        self.has_happened = True


class Stream:
    def __init__(self, acquirer: Any, name: str, decode: Callable[[Any], np.ndarray], timeout_s: float) -> None:
        self._acquirer, self._name, self._decode, self._timeout_s = acquirer, name, decode, timeout_s
        self._is_running = False
        self._unanswered = 0  # waits that ended with no frame; each one's frame may yet come
        self._incomplete = _Incomplete()
        acquirer.add_callback(acquirer.Events.INCOMPLETE_BUFFER, self._incomplete)

    def stop(self) -> None:
        if self._is_running:
            self._is_running = False
            self._acquirer.stop()

    def triggered_frame(self, trigger: Callable[[], object], exposure_s: float, cancel: Event) -> np.ndarray:
        try:
            if self._is_running and (self._fetch(keep=False) is not None or self._incomplete.has_happened):
                self.stop()
                self._unanswered = 1
            self._start()
            was_owed, self._unanswered, asked_at = self._unanswered, 1, time.perf_counter()
            trigger()
            frame = self._next(exposure_s, cancel)
            while time.perf_counter() - asked_at < _EARLIEST_SHARE * exposure_s:
                frame = self._next(exposure_s, cancel)
            if was_owed:
                # That may have been the late one. If so, ours follows it, or the camera was too busy for the trigger.
                while self._wait(exposure_s, cancel) is not None:
                    if time.perf_counter() - asked_at > 4 * (exposure_s + self._timeout_s):
                        raise PassingFault(f"{self._name} sends frames that nobody triggered.")
                trigger()
                frame = self._next(exposure_s, cancel)
            self._unanswered = 0
            return frame
        except BaseException:
            self.stop()
            raise

    def free_running_frame(self, discard: int, exposure_s: float, cancel: Event) -> np.ndarray:
        """The stream runs only during this call. A sensor that never rests may have begun the first frame earlier."""
        try:
            self._start()
            late, self._unanswered = self._unanswered, self._unanswered + 1
            for _ in range(discard + late):
                self._next(exposure_s, cancel, keep=False)
            frame, self._unanswered = self._next(exposure_s, cancel), 0
            return frame
        finally:
            self.stop()

    def _start(self) -> None:
        self._incomplete.has_happened = False
        if not self._is_running:
            self._acquirer.start()
            self._is_running = True

    def _next(self, exposure_s: float, cancel: Event, keep: bool = True) -> np.ndarray:
        if (frame := self._wait(exposure_s, cancel, keep)) is None:
            raise PassingFault(f"{self._name} sent no frame within {exposure_s + self._timeout_s:.1f} s.")
        return frame

    def _wait(self, exposure_s: float, cancel: Event, keep: bool = True) -> np.ndarray | None:
        deadline = time.monotonic() + exposure_s + self._timeout_s
        while (frame := self._fetch(keep)) is None and time.monotonic() < deadline:
            if cancel.is_set():
                raise Interrupted
            if self._incomplete.has_happened:
                raise PassingFault(f"{self._name} sent an incomplete frame; check the cable and the packet size.")
        return frame

    def _fetch(self, keep: bool) -> np.ndarray | None:
        # Raw, as harvesters' own unpacking keeps row padding and fails on odd widths.
        buffer = self._acquirer.try_fetch(timeout=_FETCH_S, is_raw=True)
        if isinstance(buffer, list):
            # One per data stream. The first carries the image.
            buffer, *others = buffer
            for other in others:
                if other is not None:
                    other.parent.queue_buffer(other)
        if buffer is None:
            return None
        try:
            return self._decode(buffer) if keep else np.empty(0)
        finally:
            buffer.parent.queue_buffer(buffer)
