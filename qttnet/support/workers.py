"""Independent pieces of work, in this process or on any executor, with the same result."""

from __future__ import annotations

import queue
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from typing import Any

import cloudpickle

from qttnet.support.errors import QTTError
from qttnet.support.threads import OneThread, blas_libraries, thread_pools


def _run(work: Callable[[], Any] | bytes) -> Any:
    """One BLAS thread: workers would fight over more, and sums would depend on their number."""
    call = cloudpickle.loads(work) if isinstance(work, bytes) else work
    # OpenMP counts for each thread apart, so only BLAS needs the shared hold.
    with OneThread(blas_libraries()), thread_pools("openmp").limit(limits=1):
        return call()


@contextmanager
def _blaming(place: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        if len(error.args) == 1 and isinstance(error.args[0], str):
            error.args = (f"{error.args[0]} (in {place})",)
        else:
            error.add_note(f"in {place}")
        raise


class Workers:
    """Iterating yields (key, result) as work finishes. More may be added meanwhile."""

    def __init__(self, executor: Any) -> None:
        if executor is not None and not hasattr(executor, "submit"):
            raise QTTError(
                f"executor={executor!r} must be a concurrent.futures executor or a Dask client"
            )
        self.executor = (
            executor.get_executor(pure=False) if hasattr(executor, "get_executor") else executor
        )
        self.waiting: deque[tuple[Any, str, Callable[[], Any]]] = deque()
        self.running: dict[Future, tuple[Any, str]] = {}

    def add(self, key: Any, place: str, work: Callable[[], Any]) -> None:
        self.waiting.append((key, place, work))

    def _packed(self, work: Callable[[], Any]) -> Any:
        if isinstance(self.executor, ThreadPoolExecutor):
            return work
        try:
            # Plain pickle, which process pools use, cannot send lambdas or a notebook's functions.
            return cloudpickle.dumps(work)
        except Exception as error:
            raise QTTError(
                f"the work cannot be sent to other processes ({error}); "
                "use a ThreadPoolExecutor or none"
            ) from error

    def __iter__(self) -> Iterator[tuple[Any, Any]]:
        finished: queue.SimpleQueue[Future] = queue.SimpleQueue()
        try:
            while self.waiting or self.running:
                while self.waiting and self.executor is not None:
                    key, place, work = self.waiting.popleft()
                    future = self.executor.submit(_run, self._packed(work))
                    self.running[future] = key, place
                    future.add_done_callback(finished.put)
                # BLAS is not held across the yield: after an error, the caller never comes back.
                if self.executor is None:
                    key, place, work = self.waiting.popleft()
                    work = partial(_run, work)
                else:
                    key, place = self.running.pop(future := finished.get())
                    work = future.result
                with _blaming(place):
                    result = work()
                yield key, result
        finally:
            for future in self.running:
                future.cancel()
