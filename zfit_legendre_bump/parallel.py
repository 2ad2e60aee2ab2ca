"""Running independent pieces of work on threads, with a progress bar."""

import os
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

from .errors import checked_count

Task = TypeVar("Task")
Answer = TypeVar("Answer")


def worker_count(workers: int | None) -> int:
    if workers is not None:
        return checked_count("workers", workers, least=1)
    # A batch job may use fewer cores than the machine has.
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def in_order(
    work: Callable[[Task], Answer], tasks: Sequence[Task], workers: int | None
) -> Iterator[Answer]:
    """Yield each task's answer in turn, with only a few tasks under way at a time."""
    threads = min(worker_count(workers), len(tasks))
    if threads <= 1:
        yield from map(work, tasks)
        return
    pool = ThreadPoolExecutor(threads)
    running: deque[Future[Answer]] = deque()
    try:
        for task in tasks:
            running.append(pool.submit(work, task))
            if len(running) > 4 * threads:
                yield running.popleft().result()
        while running:
            yield running.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)


def with_progress(
    answers: Iterator[Answer], total: int, title: str, show: bool
) -> Iterator[Answer]:
    if not show:
        return answers
    from rich.console import Console
    from rich.progress import track

    return iter(track(answers, title, total=total, console=Console(stderr=True)))
