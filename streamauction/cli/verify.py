"""`streamauction verify`."""

from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING

import click

from streamauction.cli.books import kafka_option, open_journal
from streamauction.cli.connection import Connect, connection_options, data_option
from streamauction.cli.terminal import say, warn
from streamauction.printable import shown_name

if TYPE_CHECKING:
    from streamauction.journal.store import Journal


@click.command("verify")
@click.argument("campaign", required=False)
@click.option("--journal-only", is_flag=True, help="Do not compare Kafka's decisions topic.")
@data_option
@kafka_option
@connection_options
def command(
    campaign: str | None, journal_only: bool, data: Path, url: str | None, connect: Connect
) -> None:
    """Recompute CAMPAIGN, or all, from the journal. Exits with 1 at any difference."""
    from streamauction.books.published import TopicComparison, compare_published
    from streamauction.brokers.registry import broker_for
    from streamauction.concurrency import run

    with closing(open_journal(data, url, connect, campaign)) as journal:
        topic = TopicComparison()
        if url and not journal_only:
            topic = run(compare_published(broker_for(connect(url)), data, journal, campaign))
        warn(*topic.notes)
        _report(campaign, journal, topic.differences)


def _report(campaign: str | None, journal: "Journal", differences: dict[str, str]) -> None:
    from streamauction.books.verification import DiscrepancyError, verify

    campaigns = [*dict.fromkeys([*journal.campaigns(), *differences])]
    campaigns = campaigns if campaign is None else [campaign]
    if not campaigns:
        raise click.ClickException("the journal holds no campaign")
    failures = 0
    for name in campaigns:
        try:
            if name in differences:
                raise DiscrepancyError(differences[name])
            status = verify(journal, name)
        except DiscrepancyError as discrepancy:
            failures += 1
            say(f"{shown_name(name)}: FAILED: {discrepancy}")
            continue
        owed = f"{status.spend:f} {status.currency} owed"
        if status.budget is not None and status.spend + (status.reserved or 0) > status.budget:
            owed += f", within the budget of its time, since lowered to {status.budget:f}"
        elif status.budget is not None:
            owed += f", within the budget of {status.budget:f}"
        if status.deliver_within:
            owed += f"; {status.reserved:f} reserved, {status.lapsed:f} lapsed"
        say(f"{shown_name(name)}: all {status.last_seq:,} decisions confirmed; {owed}")
    if failures:
        raise click.ClickException(f"{failures} of {len(campaigns)} campaigns failed")
