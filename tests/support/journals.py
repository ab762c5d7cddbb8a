"""Journals written without a broker."""

from contextlib import closing

from streamauction import Arrival, Campaign
from streamauction.auction.machine import Machine
from streamauction.auction.state import CampaignState
from streamauction.journal.store import Journal


def write_journal(folder, bids, edit=lambda event: event, closes=True, **terms):
    """Campaign `c` after (user, bid, tasks) bids. `edit` may change an event, or drop it."""
    defaults = {"currency": "EUR", "mechanism": "half-marginal", "tasks": {"a": 10, "b": 6, "c": 4}}
    campaign, events = Campaign(campaign="c", **defaults | terms), []
    machine = Machine(CampaignState.prepare(campaign), events.append)
    machine.open(0)
    for bid in [*bids, None]:
        if bid:
            arrival = Arrival(campaign="c", user=bid[0], bid=bid[1], tasks=bid[2])
            machine.submit(arrival, "gateway", 0, None)
        elif closes:
            machine.close(0)
        if step := machine.slow_step():
            machine.adopt(step())
            machine.release_held(len(bids), 0)
    return store_events(folder, filter(None, map(edit, events)))


def store_events(folder, events):
    with closing(Journal.durable(folder)) as journal:
        journal.append(list(events))
        journal.commit()
    return folder
