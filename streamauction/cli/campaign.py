"""`streamauction campaign`."""

import re
import time
from collections.abc import Callable, Sequence
from decimal import Decimal
from difflib import get_close_matches
from itertools import islice
from pathlib import Path
from typing import Any

import click
from pydantic_core import to_json

from streamauction.auction.phases import Phase
from streamauction.cli import options
from streamauction.cli.control import Control, control_options, flattened
from streamauction.cli.output import echo_table
from streamauction.cli.terminal import confirm, echo_json, warn, yes_option
from streamauction.errors import StreamAuctionError
from streamauction.files.documents import parse_json, read_document
from streamauction.messages.campaign import Amendment, Campaign, Limits
from streamauction.messages.cautions import cautions_about, cautions_about_zeros, gains_of_edition_2
from streamauction.messages.limits import CONTROL_BYTES_MAX
from streamauction.messages.moments import now_ms
from streamauction.messages.money import format_minor, to_minor
from streamauction.messages.parsing import validate
from streamauction.printable import shown_name

_CLOSING_POLL_S = 0.2
_TASKS_SHOWN = 10
_LISTS = ("gateways", "blocked_users")
_edit = re.compile(r"(.+?)\s*([+-]?=)(.*)", re.DOTALL).fullmatch


@click.group("campaign")
def command() -> None:
    """Open, change, close or show campaigns on a running auctioneer."""


@command.command("open")
@click.argument("file", type=click.Path(allow_dash=True, path_type=Path))
@options.mechanism_option
@click.option("--budget", metavar="AMOUNT", help="Use this in place of the campaign's.")
@click.option("--closes-at", metavar="TIME", help="Use this in place of the campaign's.")
@click.option("--dry-run", is_flag=True, help="Only show what it could cost. Needs no broker.")
@yes_option
@control_options
def open_campaign(
    file: Path, dry_run: bool, yes: bool, control: Control, **overrides: str | None
) -> None:
    """Open the campaign in FILE. Doing so again with the same terms does nothing."""
    from streamauction.replay.campaign_file import read_campaign

    doubts: list[str] = []
    given = {key: v for key, v in overrides.items() if v is not None}
    terms = read_campaign(file, given, doubts.append)
    cautions = doubts + cautions_about(terms, now_ms())
    cautions += gains_of_edition_2(terms) if dry_run else []
    warn(*cautions)
    if dry_run:
        _show_outlook(terms, cautions, control.as_json)
    else:
        confirm("Open it with the area as it was read?", yes or not doubts)
        control.show(control.status("open", terms=terms))


@command.command("close")
@click.argument("name")
@yes_option
@click.option("--wait", is_flag=True, help="Also wait until every open award has ended.")
@control_options
def close_campaign(name: str, yes: bool, wait: bool, control: Control) -> None:
    """Close a campaign for good, and wait until every bid that it holds is decided.

    Awards that are open can still be delivered.
    """
    confirm(f"Close {shown_name(name)}? It can never take bids again.", yes)
    deadline = time.monotonic() + control.timeout_s
    far_enough = (Phase.CLOSED,) if wait else (Phase.CLOSED, Phase.DELIVERING)
    status = control.status("close", campaign=name)
    while status.phase not in far_enough and time.monotonic() < deadline:
        time.sleep(_CLOSING_POLL_S)
        status = control.status("show", campaign=name)
    control.show(status)
    if status.phase == Phase.DELIVERING:
        click.echo(
            f"It takes no more bids. Its summary goes out when its open awards "
            f"({status.open_awards:,}) have been delivered or have lapsed.",
            err=True,
        )
    if status.phase not in far_enough:
        raise click.ClickException(f"it is still {status.phase}; ask again later")


@command.command("show")
@click.argument("name")
@click.option("--geojson", is_flag=True, help="Print its cells, for other map tools.")
@control_options
def show_campaign(name: str, geojson: bool, control: Control) -> None:
    """Show where a campaign stands."""
    if geojson:
        from streamauction.cli.cell_export import export_cells

        export_cells(control, name)
    else:
        control.show(control.status("show", campaign=name))


@command.command("terms")
@click.argument("name")
@control_options
def print_terms(name: str, control: Control) -> None:
    """Print the terms as they now stand, as a campaign file."""
    _, terms = control.terms(name)
    echo_json(terms.model_dump_json(indent=2, exclude_none=True).encode())


@command.command("list")
@control_options
def list_campaigns(control: Control) -> None:
    """List every campaign, open or closed."""
    statuses = [status for result in control.results("list") for status in result.campaigns]
    statuses.sort(key=lambda status: status.campaign)
    if control.as_json:
        echo_json(to_json(statuses))
        return
    on_delivery = any(status.deliver_within for status in statuses)
    money = ("paid", "reserved", "lapsed") if on_delivery else ("spend",)
    rows: list[tuple[object, ...]] = [
        ("campaign", "mechanism", "phase", "decided", "winners", *money)
    ]
    for s in statuses:
        amounts = (s.spend, s.reserved, s.lapsed)[: len(money)]
        sums = ("-" if amount is None else f"{amount:f} {s.currency}" for amount in amounts)
        rows.append((shown_name(s.campaign), s.mechanism, s.phase, s.last_seq, s.winners, *sums))
    echo_table(rows, 3)


def _show_outlook(terms: Campaign, cautions: list[str], as_json: bool) -> None:
    from streamauction.books.outlook import outlook_of

    facts = outlook_of(terms, now_ms())
    if as_json:
        echo_json(to_json(facts | {"warnings": cautions}))
        return
    facts["campaign"] = shown_name(terms.campaign)
    facts["most_spend"] = facts["most_spend"] or "no bound; set budget or closes_at"
    echo_table([(name, fact) for name, fact in facts.items() if fact is not None], 2)
    click.echo("Nothing was opened.", err=True)


@command.command("apply")
@click.argument("file", type=click.Path(allow_dash=True, path_type=Path))
@click.option("--dry-run", is_flag=True, help="Only show what would change.")
@yes_option
@control_options
def apply(file: Path, dry_run: bool, yes: bool, control: Control) -> None:
    """Make the running campaign match FILE, its edited file. All of it is changed, or nothing.

    Awards already made stand, and doing it twice is safe.
    """
    from streamauction.auction.amendments import amendment_between
    from streamauction.replay.campaign_file import read_campaign

    doubts: list[str] = []
    wanted = read_campaign(file, warn=doubts.append)
    status, present = control.terms(wanted.campaign)
    changes = amendment_between(present, wanted, now_ms())
    if changes.given() and status.phase in (Phase.DELIVERING, Phase.CLOSED):
        raise click.ClickException("the campaign has closed, so nothing can be changed")
    plan = _plan_of(present, changes)
    cautions = doubts + _cautions_about_change(present, wanted)
    if not control.as_json:
        _show_plan(plan, present, wanted)
    warn(*cautions)
    is_applied = bool(changes.given()) and not dry_run
    if is_applied:
        confirm(f"Change {shown_name(wanted.campaign)}?", yes)
        status = control.status("amend", campaign=wanted.campaign, changes=changes)
    if control.as_json:
        echo_json(to_json(plan | {"warnings": cautions, "applied": is_applied, "status": status}))
    elif is_applied:
        click.echo()
        control.show(status)
    else:
        already = "" if changes.given() else "The campaign already matches the file. "
        click.echo(f"{already}Nothing was changed.", err=True)


def _plan_of(present: Campaign, changes: Amendment) -> dict[str, Any]:
    """Each term that would change, and each task that would be added, revalued or retired."""
    names, written = changes.model_fields_set - {"tasks"}, changes.model_dump(mode="json")
    before = flattened(present.model_dump(mode="json", include=names))
    after = flattened({name: term for name, term in written.items() if name in names})
    terms = {
        name: {"from": before.get(name), "to": after.get(name)}
        for name in before | after
        if before.get(name) != after.get(name)
    }
    tasks: dict[str, dict[str, Any]] = {"added": {}, "revalued": {}, "retired": {}}
    digits = present.minor_digits

    def amount(value: Decimal) -> str:
        return format_minor(to_minor(value, digits), digits)

    for task, new in (changes.tasks or {}).items():
        old = present.tasks.get(task)
        if old is not None and new is not None:
            tasks["revalued"][task] = {"from": amount(old), "to": amount(new)}
        else:
            tasks["added" if old is None else "retired"][task] = amount(old or new or Decimal())
    return {"campaign": present.campaign, "terms": terms, **tasks}


def _show_plan(plan: dict[str, Any], present: Campaign, wanted: Campaign) -> None:
    def spelt(change: str | dict[str, object]) -> str:
        if isinstance(change, str):
            return change
        return " -> ".join("not set" if end is None else str(end) for end in change.values())

    rows = [(name, spelt(change)) for name, change in plan["terms"].items()]
    if present.tasks != wanted.tasks:
        old, new = (sum(terms.tasks.values()) for terms in (present, wanted))
        rows += [("tasks", f"{len(present.tasks):,} -> {len(wanted.tasks):,}")]
        rows += [("total_value", f"{old:f} -> {new:f} {present.currency}")]
        for kind in ("added", "revalued", "retired"):
            listed, more = islice(plan[kind].items(), _TASKS_SHOWN), len(plan[kind]) - _TASKS_SHOWN
            rows += [(kind, f"{len(plan[kind]):,}")]
            rows += [(f"  {shown_name(task)}", spelt(change)) for task, change in listed]
            rows += [(f"  and {more:,} more", "--json lists them all")] * (more > 0)
    if rows:
        echo_table(rows, 2)


def _cautions_about_change(present: Campaign, wanted: Campaign) -> list[str]:
    """The file may never have had what `amend`, or a flag of `open`, has set."""
    known = cautions_about(present, now_ms())
    cautions = [caution for caution in cautions_about(wanted, now_ms()) if caution not in known]
    before, after = (_safeguards(terms) for terms in (present, wanted))
    cautions += [
        f"{name} is not in the file, so it is removed." for name in before if name not in after
    ]
    blocked = "limits.blocked_users"
    if blocked in after and (freed := set(before.get(blocked, ())) - set(after[blocked])):
        cautions.append(f"the file does not block {', '.join(map(shown_name, sorted(freed)))}.")
    if wanted.description != present.description:
        cautions.append("the description stays as it was at the opening.")
    return cautions


def _safeguards(terms: Campaign) -> dict[str, Any]:
    bounds = {name: getattr(terms, name) for name in ("budget", "budget_per_day", "closes_at")}
    bounds |= {f"limits.{name}": limit for name, limit in terms.limits or ()}
    return {name: bound for name, bound in bounds.items() if bound is not None}


@command.command("amend")
@click.argument("name")
@click.option("--budget", metavar="AMOUNT", help="In all, with what is already paid or reserved.")
@click.option("--budget-per-day", metavar="AMOUNT", help="For each UTC day.")
@click.option("--closes-at", metavar="TIME", help="Such as 2027-01-31T18:00:00Z.")
@click.option("--deliver-within", metavar="DURATION", help="For awards made from now on.")
@click.option("--min-payment", metavar="AMOUNT", help="The least price that can win.")
@click.option("--min-share", metavar="SHARE", help="For tariff: the least share of a task's worth.")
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
    given = {term: value for term, value in values.items() if value is not None}
    if not (given or edits or removals):
        raise click.UsageError("Say what to change, such as --budget 500.")
    changes = _amendment_of(
        given, edits, removals, lambda: control.status("show", campaign=name).limits
    )
    status = control.status("amend", campaign=name, changes=changes)
    control.show(status)
    warn(*cautions_about_zeros(changes))


@command.command("pause")
@click.argument("name")
@control_options
def pause(name: str, control: Control) -> None:
    """Refuse bids until `resume`. Deliveries are still taken, and awards still lapse."""
    control.show(control.status("pause", campaign=name))


@command.command("resume")
@click.argument("name")
@control_options
def resume(name: str, control: Control) -> None:
    """Take bids again after `pause`."""
    control.show(control.status("resume", campaign=name))


@command.command("void")
@click.argument("name")
@click.argument("user")
@click.option("--offer", help="Which of the user's bids, where users return.")
@yes_option
@control_options
def void(name: str, user: str, offer: str | None, yes: bool, control: Control) -> None:
    """End an open award of USER unpaid. Its tasks and its money are freed."""
    confirm(f"End the award of {shown_name(user)} unpaid? That cannot be undone.", yes)
    control.show(control.status("void", campaign=name, user=user, offer=offer))


def _amendment_of(
    given: dict[str, str],
    edits: Sequence[str],
    removals: Sequence[str],
    present_limits: Callable[[], Limits | None],
) -> Amendment:
    """An amendment replaces all the limits, so a change to one starts from the present ones."""
    changes: dict[str, Any] = dict(given)
    if "limits" in given:
        changes["limits"] = _read_limits(given["limits"])
    edited = [_parsed(edit) for edit in edits]
    removed = {_known(name, *Amendment.model_fields) for name in removals}
    named = {*given, *(name for name, _, _ in edited), *(["limits"] if edited else [])}
    for name in sorted(removed & named):
        raise StreamAuctionError(f"{name} cannot be both set and removed")
    changes |= dict.fromkeys(removed & Amendment.model_fields.keys())
    if edited or removed & Limits.model_fields.keys():
        so_far = validate(Amendment, changes)
        start = so_far.limits if "limits" in changes else present_limits()
        limits = {name: value for name, value in start or () if value is not None}
        for name, operator, value in edited:
            limits[name] = value if operator == "=" else _list_after(limits, name, operator, value)
        changes["limits"] = {name: v for name, v in limits.items() if name not in removed} or None
    return validate(Amendment, changes)


def _read_limits(text: str) -> Any:
    if text.lstrip().startswith("{") or text == "null":
        return parse_json(text, Path("--limits"))
    document = read_document(Path(text), CONTROL_BYTES_MAX)
    # A campaign file, or a `[limits]` table that was cut from one.
    return document.get("limits", document) if isinstance(document, dict) else document


def _parsed(edit: str) -> tuple[str, str, Any]:
    match = _edit(edit)
    if match is None:
        raise StreamAuctionError(f"--limit {edit}: must be NAME=VALUE, as in tasks_per_bid=40")
    name, operator, text = _known(match[1]), match[2], match[3].strip()
    if name in _LISTS:
        if text.startswith("["):
            listed = parse_json(text, Path("--limit"))
            return name, operator, getattr(validate(Limits, {name: listed}), name)
        return name, operator, [part.strip() for part in text.split(",") if part.strip()]
    if operator != "=":
        raise StreamAuctionError(f"--limit {edit}: {operator} is only for {' and '.join(_LISTS)}")
    if re.fullmatch(r"[0-9]{1,30}", text):
        return name, operator, int(text)
    return name, operator, {"true": True, "false": False}.get(text.lower(), text)


def _known(spelt: str, *terms: str) -> str:
    name = spelt.strip().lower().replace("-", "_").removeprefix("limits.")
    known = [*terms, *Limits.model_fields]
    if name in known:
        return name
    guesses = get_close_matches(name, known, 1)
    hint = f"did you mean {guesses[0]}?" if guesses else f"it takes {', '.join(known)}"
    raise StreamAuctionError(f"{'--remove' if terms else '--limit'} does not know {spelt}; {hint}")


def _list_after(limits: dict[str, Any], name: str, operator: str, names: list[str]) -> list[str]:
    if name == "gateways" and name not in limits:
        raise StreamAuctionError("every gateway may bid now; list those that may with gateways=A,B")
    present = set(limits.get(name, ()))
    return sorted(present.union(names) if operator == "+=" else present.difference(names))
