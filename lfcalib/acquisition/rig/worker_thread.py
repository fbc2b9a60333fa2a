"""A thread that does jobs in order. Unlike a pool's, it cannot keep the program alive when a job hangs."""

import queue
import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any, TypeVar

T = TypeVar("T")


class Worker:
    def __init__(self, name: str) -> None:
        self._jobs: queue.SimpleQueue[tuple[Future[Any], Callable[[], Any]] | None] = queue.SimpleQueue()
        self._thread = threading.Thread(target=self._work, name=name, daemon=True)
        self._thread.start()

    @property
    def is_current(self) -> bool:
        return threading.current_thread() is self._thread

    def submit(self, job: Callable[[], T]) -> Future[T]:
        future: Future[T] = Future()
        self._jobs.put((future, job))
        return future

    def end(self, patience_s: float) -> bool:
        """Whether the jobs ended in time."""
        self._jobs.put(None)
        self._thread.join(patience_s)
        return not self._thread.is_alive()

    def _work(self) -> None:
        while self._do(self._jobs.get()):
            pass

    @staticmethod
    def _do(item: tuple[Future[Any], Callable[[], Any]] | None) -> bool:
        """A call of its own, so that a finished job and its arrays are let go before the next is awaited."""
        if item is not None and item[0].set_running_or_notify_cancel():
            try:
                item[0].set_result(item[1]())
            except BaseException as error:
                item[0].set_exception(error)
        return item is not None
