"""Earlier releases for tests, which skip where the clone lacks their commits."""

from contextlib import contextmanager

from benchmarks.releases import checked_out
from tests.support.shared import missing


@contextmanager
def earlier(release):
    try:
        with checked_out(release) as folder:
            yield folder
    except SystemExit as lack:
        missing(str(lack))
