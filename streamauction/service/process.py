"""Running as a process: the interpreter's settings, signals, and a stop that always ends."""

import asyncio
import gc
import os
import signal
import sys
import threading
from collections.abc import Awaitable, Callable

from streamauction.brokers.interface import STOP_TIMEOUT_S
from streamauction.concurrency import first_to_end, run

_EXIT_TIMEOUT_S = STOP_TIMEOUT_S + 1.5


def run_until_signalled(main: Callable[[], Awaitable[None]]) -> None:
    """SIGTERM and Ctrl-C cancel `main`, and the process is gone within ten seconds."""
    # The loop waits this long for the interpreter each time a slow step's thread has it.
    sys.setswitchinterval(0.0005)
    # A batch keeps thousands of small objects alive, and none of them is in a cycle.
    gc.set_threshold(200_000, 10, 100)
    run(_until_signalled(main))


async def _until_signalled(main: Callable[[], Awaitable[None]]) -> None:
    loop, stop = asyncio.get_running_loop(), asyncio.Event()

    def on_signal(*_: object) -> None:
        # The journal makes any end safe, so a library that hangs need not be waited for.
        watchdog = threading.Timer(_EXIT_TIMEOUT_S, os._exit, [1])
        watchdog.daemon = True
        watchdog.start()
        if not loop.is_closed():
            loop.call_soon_threadsafe(stop.set)

    for number in (signal.SIGINT, signal.SIGTERM):
        if sys.platform == "win32":
            signal.signal(number, on_signal)
        else:
            loop.add_signal_handler(number, on_signal)
    await first_to_end(main(), stop.wait())
