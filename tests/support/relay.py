"""A TCP relay on loopback that can delay, drop, repeat and silence connections.

It runs in a thread of its own, so it serves blocking and asynchronous callers alike.
It writes no bytes but those that it was given.
"""

import asyncio
import socket
import threading
import time
from contextlib import contextmanager, suppress


async def chunks(reader):
    if data := await reader.read(1 << 16):
        return data
    raise EOFError


async def kafka_frames(reader):
    head = await reader.readexactly(4)
    return head + await reader.readexactly(int.from_bytes(head, "big"))


async def mqtt_packets(reader):
    head = await reader.readexactly(2)
    while head[-1] & 0x80:
        head += await reader.readexactly(1)
    size = sum((byte & 0x7F) << 7 * place for place, byte in enumerate(head[1:]))
    return head + await reader.readexactly(size)


class Trap:
    """Waits for one message from a client. `sprung` is set once it has come."""

    def __init__(self, matches, act):
        self.matches, self.act = matches, act
        self.sprung = threading.Event()
        self._released = threading.Event()

    def release(self):
        """Lets a message that was held go on to the server."""
        self._released.set()

    async def until_released(self):
        while not self._released.is_set():
            await asyncio.sleep(0.005)


class _Link:
    def __init__(self, client, server):
        self.client, self.server = client, server
        self.silent = False

    def drop(self):
        self.client.transport.abort()
        self.server.transport.abort()


class Relay:
    """Passes what reaches `self.port` on to `target_port`, in the units that `framing` reads."""

    def __init__(self, target_port, *, port=0, framing=chunks, delay_s=0.0):
        self.target_port = target_port
        self.delay_s = delay_s  # Each way. It may be changed at any time.
        self.watch = lambda message: None  # Is shown each message from a client.
        self.late_s = lambda message: 0  # By how much a server's message is overtaken.
        self._framing = framing
        self._links, self._traps = set(), []
        self._frozen = False
        listener = socket.create_server(("127.0.0.1", port))
        self.port = listener.getsockname()[1]
        self._loop, self._closing = asyncio.new_event_loop(), asyncio.Event()
        self._thread = threading.Thread(target=self._run, args=[listener], daemon=True)
        self._thread.start()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.close()

    def close(self):
        if self._thread.is_alive():
            self._loop.call_soon_threadsafe(self._closing.set)
            self._thread.join()

    def drop(self):
        """Resets every open connection, at both ends."""
        self._for_each_link(_Link.drop)

    def silence(self):
        """Makes every open connection half-open: nothing passes again, not even its end."""
        self._for_each_link(lambda link: setattr(link, "silent", True))

    @contextmanager
    def frozen(self):
        """Meanwhile nothing passes on any connection, old or new. Afterwards all of it does."""
        self._frozen = True
        try:
            yield
        finally:
            self._frozen = False

    def repeat(self, matches):
        """Sends the next message that matches twice."""

        async def act(link, message):
            link.server.write(message * 2)

        return self._set(Trap(matches, act))

    def hold(self, matches, *, drop_client=False):
        """Keeps the next message that matches, and those behind it, until `release()`.

        With `drop_client` the client sees its connection reset, so that it may ask again
        while its first copy is still on the way.
        """

        async def act(link, message):
            if drop_client:
                link.client.transport.abort()
            await trap.until_released()
            link.server.write(message)
            if drop_client:
                await asyncio.sleep(1)  # A server may discard what it reads with the end.

        trap = Trap(matches, act)
        return self._set(trap)

    def lose_answer(self, matches):
        """Passes on the next message that matches, but resets the client before any answer."""

        async def act(link, message):
            link.client.transport.abort()
            link.server.write(message)
            await asyncio.sleep(1)

        return self._set(Trap(matches, act))

    def _set(self, trap):
        self._traps.append(trap)
        return trap

    def _for_each_link(self, act):
        async def each():
            for link in self._links:
                act(link)

        asyncio.run_coroutine_threadsafe(each(), self._loop).result()

    def _run(self, listener):
        with asyncio.Runner(loop_factory=lambda: self._loop) as runner:
            runner.run(self._serve(listener))

    async def _serve(self, listener):
        server = await asyncio.start_server(self._connect, sock=listener)
        await self._closing.wait()
        server.close()

    async def _connect(self, from_client, client):
        with suppress(OSError, asyncio.CancelledError):
            from_server, server = await asyncio.open_connection("127.0.0.1", self.target_port)
            link = _Link(client, server)
            self._links.add(link)
            try:
                await asyncio.gather(
                    self._carry(link, from_client, server), self._carry(link, from_server, client)
                )
            finally:
                self._links.remove(link)
                server.close()
        client.close()

    async def _carry(self, link, reader, writer):
        on_the_way = asyncio.Queue(1024)

        async def read():
            with suppress(OSError, EOFError):
                while True:
                    message = await self._framing(reader)
                    await on_the_way.put((time.monotonic() + self.delay_s, message))
            await on_the_way.put((time.monotonic() + self.delay_s, None))

        reading = asyncio.create_task(read())
        try:
            while True:
                due, message = await on_the_way.get()
                while self._frozen or time.monotonic() < due:
                    await asyncio.sleep(0.02 if self._frozen else due - time.monotonic())
                if message is None:
                    break
                if not link.silent:
                    await self._pass_on(link, writer, message)
            if not link.silent:
                # A client's connection ends only after what is held of it has been sent.
                writer.close()
        finally:
            reading.cancel()

    async def _pass_on(self, link, writer, message):
        if writer is link.server:
            self.watch(message)
            for trap in self._traps:
                if trap.matches(message):
                    self._traps.remove(trap)
                    trap.sprung.set()
                    await trap.act(link, message)
                    return
        if writer is link.client and (late_s := self.late_s(message)):
            self._loop.call_later(late_s, writer.write, message)
        elif not writer.is_closing():
            writer.write(message)
            with suppress(OSError):
                await writer.drain()
