"""Running coroutines together."""

import asyncio
import sys
from collections.abc import Awaitable, Coroutine
from typing import Any, TypeVar

Result = TypeVar("Result")


async def first_to_end(*work: Awaitable[object]) -> None:
    """When one ends, cancel the others and wait for them. A failure is raised as itself."""
    tasks = [asyncio.ensure_future(job) for job in work]
    try:
        done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
    finally:
        for task in tasks:
            task.cancel()
        await asyncio.wait(tasks)
        failures = [task.exception() for task in tasks if not task.cancelled()]
    for task in tasks:
        if task in done:
            task.result()
    for failure in filter(None, failures):
        raise failure


def run(main: Coroutine[Any, Any, Result]) -> Result:
    # paho needs `add_reader`, which Windows's default loop lacks.
    factory = asyncio.SelectorEventLoop if sys.platform == "win32" else None
    with asyncio.Runner(loop_factory=factory) as runner:
        return runner.run(main)
