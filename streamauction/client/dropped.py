"""Finding a message that the broker confirms and then drops, as MQTT 3.1.1 does past a size limit.

Unanswered, it looks like an auctioneer that is down, and would hold up all behind it. So it is sent
again with a much smaller one after it. If only that one is answered, the large one was dropped.
"""

from itertools import takewhile

from streamauction.client.unanswered import Request, Unanswered

_TRIES_BEFORE_SUSPICION = 2


class DropDetector:
    def __init__(self, unanswered: Unanswered) -> None:
        self._unanswered = unanswered
        self._largest_answered = 0
        self._witness: Request | None = None

    def to_send_with(self, oldest: Request) -> list[Request]:
        """The oldest and perhaps some behind it, in their order."""
        oldest.tries_as_oldest += 1
        size, tries = len(oldest.message.body), oldest.tries_as_oldest
        # Every other try is alone, for a broker that hangs up in place of dropping.
        if size > self._largest_answered and tries > _TRIES_BEFORE_SUSPICION and tries % 2:
            smaller = (r for r in self._unanswered if 2 * len(r.message.body) <= size)
            if witness := next(smaller, None):
                self._witness = witness
                return [*self._ahead_of(witness), witness]
        return [oldest]

    def shown_dropped_by(self, answered: Request) -> list[Request]:
        self._largest_answered = size = max(self._largest_answered, len(answered.message.body))
        if answered is not self._witness:
            return []
        return [request for request in self._ahead_of(answered) if len(request.message.body) > size]

    def _ahead_of(self, request: Request) -> list[Request]:
        return [*takewhile(lambda other: other is not request, self._unanswered)]
