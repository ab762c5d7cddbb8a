"""`demo --phone`, as a user runs it."""

import signal
import subprocess
from contextlib import contextmanager


@contextmanager
def phone_demo(*program, **options):
    """Gives what it prints, word by word. Ctrl-C must then end it cleanly."""
    command = [*program, "demo", "--phone", "--http", "0"]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen(command, text=True, **pipes, **options) as demo:
        try:
            words = []
            for line in demo.stdout:
                words += line.split()
                if "until Ctrl-C" in line:
                    break
            assert words, demo.stderr.read()
            yield words
        finally:
            demo.send_signal(signal.SIGINT)
        assert (demo.wait(), demo.stderr.read()) == (0, "")


def link_in(words):
    return next(word for word in words if word.startswith("http://127.0.0.1:") and "#" in word)
