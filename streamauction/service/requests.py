"""Answers to what operators and payers ask."""

from streamauction.auction.machine import Machine
from streamauction.brokers.interface import Inbound, Outbound
from streamauction.errors import RefusedError
from streamauction.messages.campaign import Campaign
from streamauction.messages.control import Command, Resend, Result
from streamauction.messages.limits import CONTROL_BYTES_MAX
from streamauction.messages.parsing import parse, read_object, readable_name, validate
from streamauction.messages.replies import ErrorReply, Position
from streamauction.messages.streams import Stream
from streamauction.offload import in_background
from streamauction.service.desk import Desk

RESEND_PAGE = 1000
_ANSWERS_PER_BATCH_MAX = 10 * RESEND_PAGE


async def open_campaign(desk: Desk, campaign: Campaign, now_ms: int) -> Machine:
    # A million tasks take seconds to number, and keep-alives must go on meanwhile.
    prepared, terms = await in_background(
        lambda: (Machine.prepare(campaign, desk.record), campaign.encode())
    )
    return desk.open(prepared, terms, now_ms)


async def obey(desk: Desk, inbound: Inbound, now_ms: int) -> None:
    shard, request, target = desk.shard, None, None
    machines: list[Machine] = []
    error = None
    try:
        fields = await in_background(lambda: read_object(inbound.payload, CONTROL_BYTES_MAX))
        request = readable_name(fields.get("request"))
        command = await in_background(lambda: validate(Command, fields))
        target = command.target
        if target is None:
            machines = list(desk.machines.values())
        elif not shard.owns(target):
            desk.batch.forwards.append((target, inbound))
            return
        elif command.action == "open" and command.terms:
            machines = [await open_campaign(desk, command.terms, now_ms)]
        else:
            machines = [desk.machine_of(target)]
            if command.action == "close":
                machines[0].close(now_ms)
    except RefusedError as refusal:
        error = ErrorReply.of(refusal)
    result = Result(
        request=request,
        campaigns=[machine.status() for machine in machines],
        error=error,
        partition=shard.partition,
        partitions=shard.partitions,
    )
    desk.batch.answers.append(Outbound(Stream.RESULTS, inbound.sender, target, result.encode()))


def resend(desk: Desk, inbound: Inbound) -> None:
    """Called before the batch has decided anything, when memory and journal agree."""
    answers = desk.batch.answers
    bodies: list[bytes | None] = []
    try:
        request = parse(Resend, inbound.payload)
        if request.campaign is None:
            last_seq = {name: m.standing.last_seq for name, m in desk.machines.items()}
        else:
            last = desk.machine_of(request.campaign).standing.last_seq
            last_seq = {request.campaign: last}
            if len(answers) < _ANSWERS_PER_BATCH_MAX:
                journal = desk.shard.journal
                page = journal.decisions(request.campaign, request.from_seq, RESEND_PAGE, last)
                bodies = [entry.body for entry in page]
        bodies.append(Position(last_seq=last_seq).encode())
    except RefusedError as refusal:
        bodies = [ErrorReply.of(refusal).encode()]
    answers.extend(Outbound(Stream.RESENT, inbound.sender, None, body) for body in bodies if body)
