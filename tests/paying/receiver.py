"""A webhook that verifies each post with the reference library, and `forward` as a process."""

import os
import subprocess
import time
from base64 import b64encode
from contextlib import suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from threading import Thread

from standardwebhooks import Webhook, WebhookVerificationError

from tests.support.service import COMMAND, wait_until

SECRET = "whsec_" + b64encode(b"a secret that only the tests know").decode()


class Receiver:
    """`answer(decision)` gives a status, or a status and headers. None drops the connection."""

    def __init__(self, answer=lambda decision: 204, tls=None):
        self.answer = answer
        self.tries, self.taken, self.unverified = [], [], []
        self.port = 0
        self._tls = tls

    def __enter__(self):
        receiver = self

        class Handler(BaseHTTPRequestHandler):
            def do_POST(self):
                with suppress(OSError):
                    receiver._handle(self)

            def log_message(self, *_):
                pass

        self._server = ThreadingHTTPServer(("127.0.0.1", self.port), Handler)
        if self._tls:
            self._server.socket = self._tls.wrap_socket(self._server.socket, server_side=True)
        self.port = self._server.server_port
        Thread(target=self._server.serve_forever, args=[0.02], daemon=True).start()
        return self

    def __exit__(self, *_):
        self._server.shutdown()
        self._server.server_close()

    @property
    def url(self):
        return f"http{'s' * bool(self._tls)}://127.0.0.1:{self.port}/hook?token=hush"

    def books(self):
        """Each id once, in the order first taken. A repeat must be the same decision."""
        books = {}
        for decision in list(self.taken):
            assert books.setdefault(decision["id"], decision) == decision
        assert not self.unverified
        return list(books.values())

    def _handle(self, request):
        length = int(request.headers["content-length"])
        if len(body := request.rfile.read(length)) < length:
            return
        try:
            decision = Webhook(SECRET).verify(body, dict(request.headers))
            assert decision["id"] == request.headers["webhook-id"]
        except (WebhookVerificationError, AssertionError):
            self.unverified.append(body)
            return
        self.tries.append((time.monotonic(), decision))
        if answer := self.answer(decision):
            status, headers = answer if isinstance(answer, tuple) else (answer, {})
            if status < 300:
                self.taken.append(decision)
            request.send_response(status)
            for header in headers.items():
                request.send_header(*header)
            request.end_headers()


class Forward:
    def __init__(self, folder, *arguments, **environment):
        self.store, self._log = folder / "posts.db", folder / "forward.log"
        self._command = [*COMMAND, "forward", "--store", self.store, *map(str, arguments)]
        self._environment = os.environ | {"STREAMAUCTION_SECRET": SECRET} | environment

    def __enter__(self):
        with self._log.open("a") as log:
            self.process = subprocess.Popen(
                self._command, env=self._environment, stdout=log, stderr=log
            )
        return self

    def __exit__(self, *_):
        self.process.kill()
        self.process.wait()
        assert not any(text in self.log for text in ("Traceback", "hush", SECRET[6:20])), self.log

    @property
    def log(self):
        return self._log.read_text()

    def until(self, condition):
        def holds():
            assert self.process.poll() is None, self.log
            return condition()

        wait_until(holds, describe=lambda: self.log)
