"""One thread for linear algebra while our own work runs.

Its matrices are small. BLAS's threads gain nothing on them, and where every core has a worker already,
each product waits for a core: the screen of global toys then takes ten times as long.
"""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache

from threadpoolctl import ThreadpoolController


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()  # it looks through the loaded libraries, which takes milliseconds


class _Limit:
    """The setting belongs to the process, so it is restored when the last of several users has left."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self._restore = ExitStack()

    @contextmanager
    def __call__(self) -> Iterator[None]:
        with self._lock:
            if not self._users:
                self._restore.enter_context(_controller().limit(limits=1, user_api="blas"))
            self._users += 1
        try:
            yield
        finally:
            with self._lock:
                self._users -= 1
                if not self._users:
                    self._restore.close()


one_blas_thread = _Limit()
