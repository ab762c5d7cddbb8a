"""A command run with a pseudo-terminal for its input and output."""

import os
import pty
import subprocess
from contextlib import suppress

from tests.support.service import COMMAND


def on_a_terminal(*arguments, typed=b"", status=0):
    """The bytes that the terminal was sent."""
    ours, theirs = pty.openpty()
    command = [*COMMAND, *map(str, arguments)]
    with subprocess.Popen(command, stdin=theirs, stdout=theirs, stderr=theirs) as process:
        os.close(theirs)
        os.write(ours, typed)
        shown = b""
        with suppress(OSError):
            while chunk := os.read(ours, 65536):
                shown += chunk
    os.close(ours)
    assert process.returncode == status, shown
    return shown
