"""A play kept as it stood, from which to ask "what if" many times."""

import pickle
from collections.abc import Sequence
from io import BytesIO
from typing import Any

from streamauction.analysis.play import Play
from streamauction.auction.events import Awarded, Held
from streamauction.auction.market import Market
from streamauction.auction.settings import Outline
from streamauction.mechanisms.valuation import Valuation

_NEVER_CHANGE = (Awarded, Held, Market, Outline, Valuation)


class Checkpoint:
    """Unpickling copies a state's long lists many times faster than `deepcopy` does."""

    def __init__(self, play: Play) -> None:
        self._trace, self._taken = play.trace, play.taken
        file = BytesIO()
        writer = _Writer(file)
        writer.dump(play.state)
        self._state, self._shared = file.getvalue(), writer.shared

    def resume(self) -> Play:
        return Play(self._trace, _Reader(self._state, self._shared).load(), self._taken)


def _shared_object(_number: int) -> object:
    raise AssertionError("only a name, for which a reader puts its own lookup")


class _Writer(pickle.Pickler):
    def __init__(self, file: BytesIO) -> None:
        super().__init__(file, pickle.HIGHEST_PROTOCOL)
        self.shared: list[object] = []

    def reducer_override(self, item: Any) -> Any:
        if not isinstance(item, _NEVER_CHANGE):
            return NotImplemented
        self.shared.append(item)
        return _shared_object, (len(self.shared) - 1,)


class _Reader(pickle.Unpickler):
    def __init__(self, state: bytes, shared: Sequence[object]) -> None:
        super().__init__(BytesIO(state))
        self._shared = shared

    def find_class(self, module: str, name: str) -> Any:
        if name == _shared_object.__name__:
            return self._shared.__getitem__
        return super().find_class(module, name)
