"""Running independent pieces of work: on threads or on Dask, with progress and checkpoints."""

import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from ..errors import InputError, checked_count
from .blas import one_blas_thread
from .checkpoint import Checkpoint, Origin, Piece
from .interrupts import thread_pool
from .pipelines import Answer, Task, on_dask, pipelined


def worker_count(workers: int | None) -> int:
    """The number of threads: as given, or else one for each core that this process may use."""
    if workers is not None:
        return checked_count("workers", workers, least=1, most=4096)
    # A batch job may use fewer cores than the machine has.
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@dataclass(frozen=True, kw_only=True)
class Runner:
    workers: int | None = None
    client: Any = None
    checkpoint: str | os.PathLike[str] | None = None
    progress: bool = False
    stage: str = ""  # tells apart the parts of a run that share a checkpoint

    def __post_init__(self) -> None:
        worker_count(self.workers)
        if self.client is not None and not hasattr(self.client, "nthreads"):
            raise InputError(f"client must be a dask.distributed.Client, not {self.client!r}.")

    def _answers(self, work: Callable[[Task], Answer], tasks: Sequence[Task]) -> Iterator[Answer]:
        """The answer of each task, in order, from the cluster, from threads or from this thread."""
        threads = min(worker_count(self.workers), len(tasks))
        if self.client is not None:
            yield from on_dask(self.client, work, tasks)
        elif threads <= 1:
            yield from map(work, tasks)
        else:
            with thread_pool(threads) as pool:
                yield from pipelined(
                    lambda task: pool.submit(work, task), tasks, lambda: 4 * threads
                )

    def _shown(self, items: Iterable[Any], total: int, title: str) -> Iterable[Any]:
        """The same items, with a progress bar if one is wanted."""
        if not self.progress or not total:
            return items
        from rich.console import Console
        from rich.markup import escape
        from rich.progress import track

        return track(items, escape(title + self.stage), total=total, console=Console(stderr=True))

    def map(
        self, title: str, work: Callable[[Task], Answer], tasks: Sequence[Task]
    ) -> list[Answer]:
        """The answer of each task, in order. No checkpoint is used."""
        with one_blas_thread():
            return list(self._shown(self._answers(work, tasks), len(tasks), title))

    def resumable(
        self,
        title: str,
        work: Callable[[Task], Piece],
        tasks: Sequence[Task],
        seed: int,
        origin: Callable[[], Origin],
    ) -> list[Piece]:
        """The piece of each task, in order. One that is in the checkpoint is not made again.

        The fingerprints cost time, so origin is called only if there is a checkpoint.
        """
        if self.checkpoint is None:
            return self.map(title, work, tasks)
        store = Checkpoint(self.checkpoint, title + self.stage, seed, origin())
        missing = [k for k in range(len(tasks)) if k not in store.pieces]
        answers = self._shown(self._answers(work, [tasks[k] for k in missing]), len(missing), title)
        with one_blas_thread():
            for piece, k in zip(answers, missing, strict=True):
                store.add(k, piece)
                store.pieces[k] = piece
        return [store.pieces[k] for k in range(len(tasks))]
