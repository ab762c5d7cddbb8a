"""What the `campaign` commands share: asking a running auctioneer, and showing its answer."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import wraps
from typing import TYPE_CHECKING, Any

import click

from streamauction.cli.connection import Connect, broker_option, connection_options
from streamauction.cli.output import echo_table
from streamauction.cli.terminal import echo_json, warn
from streamauction.printable import shown_name

if TYPE_CHECKING:
    from streamauction.messages.campaign import Campaign
    from streamauction.messages.control import CampaignStatus, Result

_ONLY_ASK = ("show", "list", "terms", "cells")


@dataclass
class Control:
    url: str
    connect: Connect
    timeout_s: float
    as_json: bool
    change_sent: str | None = None
    """The latest action that alters a campaign, once it may have left."""

    def results(self, action: str, **fields: Any) -> "list[Result]":
        from streamauction.brokers.registry import broker_for
        from streamauction.client.control import results_of
        from streamauction.concurrency import run
        from streamauction.messages.control import Command
        from streamauction.messages.parsing import validate

        broker = broker_for(self.connect(self.url))
        command = validate(Command, {"action": action, **fields})
        if action not in _ONLY_ASK:
            self.change_sent = action
        return run(results_of(broker, command, self.timeout_s))

    def status(self, action: str, **fields: Any) -> "CampaignStatus":
        return self.results(action, **fields)[0].campaigns[0]

    def terms(self, campaign: str) -> "tuple[CampaignStatus, Campaign]":
        result = self.results("terms", campaign=campaign)[0]
        if result.terms is None:
            raise click.ClickException("the auctioneer sent no terms")
        return result.campaigns[0], result.terms

    def show(self, status: "CampaignStatus") -> None:
        if self.as_json:
            echo_json(status.encode())
        else:
            echo_table(_rows(status), 2)
        if status.budget_gone == "budget":
            used = f"{status.spend + (status.reserved or 0):f} {status.currency}"
            warn(f"the budget is gone: {used} is already paid or reserved, so nothing is left.")
        elif status.budget_gone:
            warn("today's budget is gone, so nothing is left to pay a bid until 00:00 UTC.")


def control_options(command: Callable[..., None]) -> Callable[..., None]:
    """Adds them, and hands them to the command as one argument, `control`."""

    @broker_option
    @click.option("--json", "as_json", is_flag=True, help="Print JSON.")
    @click.option(
        "--timeout",
        "timeout_s",
        type=click.FloatRange(min=0, min_open=True),
        default=90,
        help="Seconds to wait for the auctioneer.",
    )
    @connection_options
    @wraps(command)
    def with_control(
        url: str, connect: Connect, timeout_s: float, as_json: bool, **arguments: Any
    ) -> None:
        control = Control(url, connect, timeout_s, as_json)
        try:
            command(control=control, **arguments)
        except KeyboardInterrupt:
            if control.change_sent is None:
                raise
            raise click.ClickException(
                f"interrupted, but the {control.change_sent} may still take effect. "
                "Check with `campaign show`; sending it again is safe"
            ) from None

    return with_control


def flattened(facts: dict[str, Any]) -> dict[str, Any]:
    """Each of the limits and of the readings' terms as a row of its own."""
    rows = {name: fact for name, fact in facts.items() if name not in ("limits", "readings")}
    for table in ("limits", "readings"):
        for name, fact in (facts.get(table) or {}).items():
            items = fact if isinstance(fact, list) else [fact]
            spelt = (shown_name(i) if isinstance(i, str) else str(i).lower() for i in items)
            rows[f"{table}.{name}"] = ", ".join(spelt)
    if rows.get("confirmed_by"):
        rows["confirmed_by"] = shown_name(rows["confirmed_by"])
    return rows


def _rows(status: "CampaignStatus") -> Sequence[tuple[str, object]]:
    facts = status.model_dump(mode="json", exclude_none=True)
    facts["campaign"] = shown_name(status.campaign)
    facts = flattened(facts)
    rows = list(facts.items())
    if status.deliver_within is None:
        return rows
    money = [("paid", facts["spend"]), *((name, facts[name]) for name in ("reserved", "lapsed"))]
    others = [row for row in rows if row not in money]
    place = [name for name, _ in others].index("spend")
    return [*others[:place], *money, *others[place + 1 :]]
