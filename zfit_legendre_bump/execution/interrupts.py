"""Ctrl-C for compiled code and for threads, neither of which Python's own handler reaches."""

import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import numpy as np

HALT = np.zeros(1)  # 1 while the threads of an interrupted run wind down; kernels read it


def check_not_halted() -> None:
    if HALT[0]:
        raise KeyboardInterrupt


def _start_threads(pool: ThreadPoolExecutor, threads: int) -> None:
    """Before they have work: a pool does not wait for a thread whose start was interrupted."""
    all_started = threading.Event()
    try:
        for _ in range(threads):
            pool.submit(all_started.wait)
    finally:
        all_started.set()


@contextmanager
def thread_pool(threads: int) -> Iterator[ThreadPoolExecutor]:
    """On an interruption, its work stops at the next fit."""
    pool = ThreadPoolExecutor(threads)
    try:
        _start_threads(pool, threads)
        yield pool
    except KeyboardInterrupt:
        if threading.current_thread() is not threading.main_thread():
            raise
        HALT[0] = 1
        try:
            pool.shutdown(cancel_futures=True)
        finally:
            HALT[0] = 0
        raise
    finally:
        pool.shutdown(cancel_futures=True)


def interruptibly(work: Callable[[], None]) -> None:
    """Run a long kernel. The main thread only waits for it, and so can take the signal."""
    if threading.current_thread() is not threading.main_thread():
        work()
        return
    with thread_pool(1) as pool:
        pool.submit(work).result()
