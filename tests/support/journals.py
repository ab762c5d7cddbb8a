"""Journals written without a broker."""

from contextlib import closing

from streamauction import Arrival, Campaign
from streamauction.auction.machine import Machine
from streamauction.journal.store import Journal


def write_journal(folder, bids, edit=lambda entry: entry, **terms):
    """Campaign `c` after (user, bid, tasks) bids. `edit` may change an entry, or drop it."""
    defaults = {"currency": "EUR", "mechanism": "half-marginal", "tasks": {"a": 10, "b": 6, "c": 4}}
    campaign, entries = Campaign(campaign="c", **defaults | terms), []
    machine = Machine.prepare(campaign, entries.append)
    machine.open(campaign.encode(), 0)
    for bid in [*bids, None]:
        if bid:
            arrival = Arrival(campaign="c", user=bid[0], bid=bid[1], tasks=bid[2])
            machine.submit(arrival, "gateway", 0, None)
        else:
            machine.close(0)
        if step := machine.slow_step():
            machine.adopt(step())
            machine.settle(len(bids))
    with closing(Journal.durable(folder)) as journal:
        journal.append(list(filter(None, map(edit, entries))))
        journal.commit()
    return folder
