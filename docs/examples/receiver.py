"""A webhook for `streamauction forward`: prints each payment once.

    python receiver.py 8080 secret-file

A real one keeps the ids in its database, in the same transaction as the payment.
"""

import sys
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path

from standardwebhooks import Webhook, WebhookVerificationError

port, secret_file = sys.argv[1:]
webhook = Webhook(Path(secret_file).read_text().strip())
booked = set()


class Handler(BaseHTTPRequestHandler):
    def do_POST(self) -> None:
        body = self.rfile.read(int(self.headers.get("content-length", 0)))
        try:
            decision = webhook.verify(body, dict(self.headers))
        except WebhookVerificationError:
            self.send_error(401)
            return
        if decision["id"] not in booked:
            booked.add(decision["id"])
            print(
                "pay", repr(decision["user"]), decision["payment"], decision["currency"], flush=True
            )
        self.send_response(204)
        self.end_headers()


HTTPServer(("127.0.0.1", int(port)), Handler).serve_forever()
