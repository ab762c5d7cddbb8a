"""Blocking work, kept off the event loop."""

import asyncio
import threading
from collections.abc import Callable
from concurrent.futures import Executor, Future
from typing import Any, TypeVar

Result = TypeVar("Result")


class _DaemonThreads(Executor):
    """The standard pool joins its threads at exit, so a long solve would hold up a stop."""

    def submit(self, fn: Callable[..., Result], /, *args: Any, **kwargs: Any) -> Future[Result]:
        future: Future[Result] = Future()
        future.set_running_or_notify_cancel()

        def run() -> None:
            try:
                future.set_result(fn(*args, **kwargs))
            except BaseException as error:
                future.set_exception(error)

        threading.Thread(target=run, daemon=True).start()
        return future


def in_background(work: Callable[[], Result]) -> asyncio.Future[Result]:
    """Run work that is safe to abandon."""
    return asyncio.get_running_loop().run_in_executor(_DaemonThreads(), work)
