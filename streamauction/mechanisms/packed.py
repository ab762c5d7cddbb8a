"""Many bids in little memory, in a layout that NumPy reads with no copy."""

import sys
from array import array
from base64 import b64decode, b64encode
from collections.abc import Iterable
from struct import pack

from streamauction.mechanisms.rule import Bid, RuleState


class PackedBids:
    """Bids in the order of arrival. User `n` offers `tasks[starts[n] : starts[n + 1]]`."""

    def __init__(self, bids: Iterable[Bid] = ()) -> None:
        self.tasks = array("I")
        self.starts = array("q", [0])
        self.amounts: list[int] = []
        for bid in bids:
            self.append(bid)

    def append(self, bid: Bid) -> None:
        # `pack` is several times as fast as `extend`.
        self.tasks.frombytes(pack(f"{len(bid.tasks)}I", *bid.tasks))
        self.starts.append(len(self.tasks))
        self.amounts.append(bid.amount)

    def __len__(self) -> int:
        return len(self.amounts)

    def __getitem__(self, user: int) -> Bid:
        tasks = self.tasks[self.starts[user] : self.starts[user + 1]]
        return Bid(tuple(tasks), self.amounts[user])

    def snapshot(self) -> RuleState:
        tasks = b64encode(_little_endian(self.tasks)).decode()
        return {"tasks": tasks, "starts": self.starts.tolist(), "amounts": self.amounts}

    def resume(self, state: RuleState) -> None:
        self.tasks = _little_endian(array("I", b64decode(state["tasks"])))
        self.starts = array("q", state["starts"])
        self.amounts = state["amounts"]


def _little_endian(numbers: "array[int]") -> "array[int]":
    if sys.byteorder == "big":
        numbers = numbers[:]
        numbers.byteswap()
    return numbers
