"""Many bids in little memory, in a layout that NumPy reads with no copy."""

from array import array
from collections.abc import Iterable
from struct import pack

from streamauction.mechanisms.rule import Bid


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
