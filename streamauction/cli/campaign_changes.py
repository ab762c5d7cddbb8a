"""`streamauction campaign amend|pause|resume|void`."""

from collections.abc import Sequence

import click

from streamauction.cli.control import Control, control_options
from streamauction.cli.terminal import confirm, warn, yes_option
from streamauction.printable import shown_name


@click.command("amend")
@click.argument("name")
@click.option("--budget", metavar="AMOUNT", help="In all, with what is already paid or reserved.")
@click.option("--budget-per-day", metavar="AMOUNT", help="For each UTC day.")
@click.option("--closes-at", metavar="TIME", help="Such as 2027-01-31T18:00:00Z.")
@click.option("--limits", metavar="JSON|FILE", help="Replace all the limits with these.")
@click.option(
    "--limit",
    "edits",
    metavar="NAME=VALUE",
    multiple=True,
    help="Set one limit and keep the rest. On a list of names, += adds and -= takes away.",
)
@click.option("--remove", "removals", metavar="NAME", multiple=True, help="Drop a term or a limit.")
@control_options
def amend(
    name: str, edits: Sequence[str], removals: Sequence[str], control: Control, **values: str | None
) -> None:
    """Change a live campaign. Awards already made stand, and sending it twice is safe."""
    from streamauction.cli.amending import amendment_of
    from streamauction.messages.cautions import cautions_about_zeros

    given = {term: value for term, value in values.items() if value is not None}
    if not (given or edits or removals):
        raise click.UsageError("Say what to change, such as --budget 500.")
    changes = amendment_of(
        given, edits, removals, lambda: control.status("show", campaign=name).limits
    )
    status = control.status("amend", campaign=name, changes=changes)
    control.show(status)
    warn(*cautions_about_zeros(changes))
    committed = status.spend + (status.reserved or 0)
    if changes.budget and changes.budget <= committed:
        warn(f"{committed:f} {status.currency} is already paid or reserved, so nothing is left.")


@click.command("pause")
@click.argument("name")
@control_options
def pause(name: str, control: Control) -> None:
    """Refuse bids until `resume`. Deliveries are still taken, and awards still lapse."""
    control.show(control.status("pause", campaign=name))


@click.command("resume")
@click.argument("name")
@control_options
def resume(name: str, control: Control) -> None:
    """Take bids again after `pause`."""
    control.show(control.status("resume", campaign=name))


@click.command("void")
@click.argument("name")
@click.argument("user")
@click.option("--offer", help="Which of the user's bids, where users return.")
@yes_option
@control_options
def void(name: str, user: str, offer: str | None, yes: bool, control: Control) -> None:
    """End an open award of USER unpaid. Its tasks and its money are freed."""
    confirm(f"End the award of {shown_name(user)} unpaid? That cannot be undone.", yes)
    control.show(control.status("void", campaign=name, user=user, offer=offer))


COMMANDS = (amend, pause, resume, void)
