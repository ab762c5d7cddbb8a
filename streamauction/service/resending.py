"""Answers to payers who ask for decisions again."""

from itertools import islice

from streamauction.brokers.interface import Inbound, Outbound
from streamauction.errors import RefusedError
from streamauction.messages.control import Resend
from streamauction.messages.parsing import parse
from streamauction.messages.replies import ErrorReply, Position
from streamauction.messages.streams import Stream
from streamauction.service.shard_state import ShardState

RESEND_PAGE = 1000
_ANSWERS_PER_BATCH_MAX = 10 * RESEND_PAGE


def resend(state: ShardState, inbound: Inbound) -> None:
    """Called before the batch has decided anything, when memory and journal agree."""
    answers = state.batch.answers
    bodies: list[bytes] = []
    try:
        request = parse(Resend, inbound.payload)
        if request.campaign is None:
            machines = list(state.machines.values())
        else:
            machines = [state.machine_of(request.campaign)]
            if len(answers) < _ANSWERS_PER_BATCH_MAX:
                later = state.shard.journal.decisions(request.campaign, request.from_seq - 1)
                bodies = [event.body.encode() for event in islice(later, RESEND_PAGE)]
        last_seq = {machine.name: machine.state.totals.last_seq for machine in machines}
        bodies.append(Position(last_seq=last_seq).encode())
    except RefusedError as refusal:
        bodies = [ErrorReply.of(refusal).encode()]
    answers.extend(Outbound(Stream.RESENT, inbound.sender, None, body) for body in bodies)
