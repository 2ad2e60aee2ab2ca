"""Answers in the order of their tasks, from threads or from Dask, with only so many tasks under way."""

import sys
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import suppress
from typing import Any, TypeVar

from ..errors import FitError, InputError

Task = TypeVar("Task")
Answer = TypeVar("Answer")
QUEUED = 4  # tasks for each thread, and for two more that may join, so that none is idle
RESUME = "A checkpoint keeps the finished toys: run the same again to resume from it."
PATIENCE = 3.0  # seconds between looks at a silent cluster


def pipelined(
    submit: Callable[[Task], Any],
    tasks: Sequence[Task],
    depth: Callable[[], int],
    wait: Callable[[Any], Any] = lambda future: future.result(),
) -> Iterator[Any]:
    """Each answer in the order of the tasks, with only so many waiting behind the one that is awaited.

    depth gives that number. It is a function, since a cluster's workers come and go.
    """
    running: deque[Any] = deque()
    try:
        for task in tasks:
            running.append(submit(task))
            if len(running) > depth():
                yield wait(running.popleft())
        while running:
            yield wait(running.popleft())
    finally:
        for future in running:
            with suppress(Exception):  # its cluster may be gone
                future.cancel()


def _unpack(pickled: bytes) -> Any:
    import cloudpickle

    return cloudpickle.loads(pickled)


def _failure_of_task(error: Exception) -> str:
    """The cluster itself is well."""
    if type(error).__name__ == "KilledWorker":
        return f"The Dask workers died of a task, most likely for lack of memory or time ({error}). {RESUME}"
    if isinstance(error, ImportError):
        return f"A Dask worker lacks a module ({error}). Install the same packages there as here."
    return f"A task failed on a Dask worker, with {error!r}. {RESUME}"


def on_dask(client: Any, work: Callable[[Task], Answer], tasks: Sequence[Task]) -> Iterator[Answer]:
    """work(task) for each task in order, from a Dask cluster. It waits while that has no workers."""
    import cloudpickle

    try:
        pickled = cloudpickle.dumps(work)
    except Exception as error:
        raise InputError(f"The search cannot be sent to the Dask workers: {error}.") from error
    waiting = False

    def checked_threads() -> int:
        """How many the cluster has. It raises if the scheduler is gone, and says once if there is none."""
        nonlocal waiting
        if client.status != "running":
            raise ConnectionError(f"its client is {client.status}")
        count = sum(client.nthreads().values())
        if not count and not waiting:
            print(
                "The Dask scheduler has no workers. Waiting for one.", file=sys.stderr, flush=True
            )
        waiting = not count
        return int(count)

    def wait(future: Any) -> Any:
        while True:
            try:
                return future.result(timeout=PATIENCE)
            except (InputError, FitError):
                raise
            except Exception as error:
                if future.status == "error":
                    raise FitError(_failure_of_task(error)) from error
                if not isinstance(error, TimeoutError):
                    raise
                checked_threads()

    def submit(task: Task) -> Any:
        # The task is wrapped, or Dask would look for a graph in its tuples.
        return client.submit(
            lambda work, wrapped: work(wrapped()), shared, lambda: task, pure=False
        )

    try:
        checked_threads()
        # Sent once, as a task: unlike scattered data, the scheduler can redo it if a worker dies.
        shared = client.submit(_unpack, pickled, pure=False)
        yield from pipelined(submit, tasks, lambda: QUEUED * (checked_threads() + 2), wait)
    except (InputError, FitError):
        raise
    except Exception as error:  # Dask has many kinds for this
        lost = client.status != "running" or isinstance(error, OSError | CancelledError)
        raise FitError(
            f"{'The Dask scheduler was lost' if lost else 'The Dask cluster failed'} ({error!r}). "
            + RESUME
        ) from error
