"""An event loop whose time jumps ahead instead of passing, and whose threads are delays."""

import asyncio
import selectors


class _Jumper(selectors.SelectSelector):
    now = 0.0

    def select(self, timeout=None):
        assert timeout is not None, "every task waits for ever"
        self.now += timeout
        return []


class VirtualLoop(asyncio.SelectorEventLoop):
    def __init__(self, random):
        self._jumper = _Jumper()
        self._random = random
        super().__init__(self._jumper)

    def time(self):
        return self._jumper.now

    def run_in_executor(self, executor, work, *arguments):
        """The work is done at one moment, and its caller hears of it at a later one."""
        future = self.create_future()

        def work_now():
            if future.cancelled():
                return
            try:
                outcome = future.set_result, work(*arguments)
            except Exception as error:
                outcome = future.set_exception, error
            self.call_later(self._delay_s(), lambda: future.done() or outcome[0](outcome[1]))

        self.call_later(self._delay_s(), work_now)
        return future

    def _delay_s(self):
        return self._random.choice((0.001, 0.001, 0.01, 0.2)) * self._random.random()
