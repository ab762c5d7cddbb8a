import pytest

from tests.kafka.site import Site


@pytest.fixture
def node(kafka):
    """A module that stops or secures its node overrides this."""
    return kafka


@pytest.fixture
def site(node, tmp_path):
    with Site(node, tmp_path) as site:
        yield site
