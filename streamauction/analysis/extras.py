"""The analysis commands' optional libraries."""

from importlib.util import find_spec

from streamauction.errors import StreamAuctionError


def require(purpose: str, *modules: str) -> None:
    for module in modules:
        if find_spec(module) is None:
            raise StreamAuctionError(f"{purpose} needs {module}: install streamauction[analysis]")
