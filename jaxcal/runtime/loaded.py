"""The compiled programs that jaxcal holds in this process. It drops only these, never the host program's."""

import gc
import os
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from pathlib import Path
from typing import Any, TypeVar

Program = TypeVar("Program")

MAX_PROGRAMS = 256
# A program takes hundreds of memory mappings, and Linux aborts a process that needs more than its limit of them.
MAX_MAPPED_SHARE = 0.8

_programs: OrderedDict[Hashable, Any] = OrderedDict()
_lock = threading.Lock()
_first_process: int | None = None  # the id of the process that first asked for a program


def _mapped_share() -> float:
    try:
        return Path("/proc/self/maps").read_bytes().count(b"\n") / int(Path("/proc/sys/vm/max_map_count").read_text())
    except OSError:
        return 0.0


def _make_room() -> None:
    """Drop the older half of the programs if there are too many."""
    lacks_mappings = _mapped_share() > MAX_MAPPED_SHARE
    if lacks_mappings or len(_programs) >= MAX_PROGRAMS:
        with _lock:
            for _ in range(len(_programs) // 2):
                _programs.popitem(last=False)
    if lacks_mappings:  # a full collection can take seconds
        gc.collect()


def refuse_after_fork() -> None:
    """A forked process has none of the threads that JAX has started, and would wait for them for ever."""
    if _first_process not in (None, os.getpid()):
        raise RuntimeError(
            "this process was forked after JAX had started, and JAX would hang in it. Start the workers with "
            "multiprocessing.get_context('spawn'), or fit all data sets in one process with jaxcal.fit_many"
        )


def program(key: Hashable, build: Callable[[], Program]) -> Program:
    """The program that is known by ``key``, built if need be."""
    global _first_process
    refuse_after_fork()
    _first_process = os.getpid()
    try:
        with _lock:
            if (found := _programs.get(key)) is not None:
                _programs.move_to_end(key)
                return found
    except ValueError as error:  # JAX wraps whatever is raised while it compares pytrees, a signal's exception too
        raise error.__cause__ or error from None
    _make_room()
    found = build()
    with _lock:
        return _programs.setdefault(key, found)
