"""Work on all cores. XLA releases Python's lock while it runs or compiles."""

import contextlib
import functools
import os
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

from jaxcal.base.host import Item, Returned, in_worker


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@functools.cache
def _blas() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


class _OneBlasThread:
    """While our threads fill the cores, LAPACK's own would only wait for one, and triple the time of a dense study.

    The setting is the whole process's, so the last of those who have entered puts it back.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self._limit = contextlib.ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            if not self._users and "scipy.linalg" in sys.modules:  # JAX takes LAPACK from there, once it needs it
                self._limit.enter_context(_blas().limit(limits=1))
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._limit.close()


_ONE_BLAS_THREAD = _OneBlasThread()


def in_order(
    function: Callable[[Item], Returned], items: Iterable[Item], threads: int, ahead: int
) -> Iterator[Returned]:
    """``map`` on threads, which work at most ``ahead`` items beyond the one that was last taken."""
    if threads == 1:
        yield from map(function, items)
        return
    waiting = deque[Future]()
    with _ONE_BLAS_THREAD if threads >= cores() else contextlib.nullcontext():
        pool = ThreadPoolExecutor(threads)
        try:
            for item in items:
                waiting.append(pool.submit(in_worker(function), item))
                if len(waiting) > ahead:
                    yield waiting.popleft().result()
            while waiting:
                yield waiting.popleft().result()
        finally:
            pool.shutdown(cancel_futures=True)
