"""Journals written without a broker."""

from contextlib import closing

from streamauction import Arrival, Campaign
from streamauction.auction.inputs import Adopt, Open, Release, Sent
from streamauction.auction.machine import Machine
from streamauction.auction.state import CampaignState
from streamauction.journal.store import Journal
from streamauction.messages.control import Close


def write_journal(folder, bids, edit=lambda event: event, closes=True, **terms):
    """Campaign `c` after (user, bid, tasks) bids. `edit` may change an event, or drop it."""
    defaults = {"currency": "EUR", "mechanism": "half-marginal", "tasks": {"a": 10, "b": 6, "c": 4}}
    campaign, events = Campaign(campaign="c", **defaults | terms), []
    machine = Machine(CampaignState.prepare(campaign), events.append)
    machine.handle(Open(), 0)
    for bid in [*bids, None]:
        if bid:
            arrival = Arrival(campaign="c", user=bid[0], bid=bid[1], tasks=bid[2])
            machine.handle(Sent(arrival, "gateway", None), 0)
        elif closes:
            machine.handle(Close(), 0)
        if step := machine.slow_step():
            machine.handle(Adopt(step()), machine.state.now_ms)
            machine.handle(Release(len(bids)), 0)
    return store_events(folder, filter(None, map(edit, events)))


def store_events(folder, events):
    with closing(Journal.durable(folder)) as journal:
        journal.append(list(events))
        journal.commit()
    return folder
