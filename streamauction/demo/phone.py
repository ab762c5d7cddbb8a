"""A whole programme on loopback, with one invited person who walks by clicking on the map."""

import asyncio
from collections.abc import Callable
from math import hypot
from pathlib import Path

import h3

from streamauction.client import BrokerSettings
from streamauction.client.connecting import broker_at
from streamauction.concurrency import first_to_end
from streamauction.gateway import invitations, server, store
from streamauction.gateway.campaigns import stored_campaigns
from streamauction.messages.campaign import Campaign
from streamauction.service.service import Service

_MIDDLE = h3.latlng_to_cell(41.1496, -8.611, 10)
_RINGS = 9
# Where readings are worth most, in cells from the middle.
_SCHOOLS = ((2, 3), (-5, -1), (3, -4))
# A person at a desk will not wait two minutes to be paid, nor walk at a walker's pace.
_GATHER_MS = 12_000
_READINGS = {"quantity": "noise", "per_task": 2, "top_speed": 180}
_KINDS = (
    {"campaign": "noise", "mechanism": "tariff", "refill": "1h", "min_share": 0.5},
    {"campaign": "survey", "mechanism": "online-smart", "observe": 0},
)
_POLL_S = 0.1


def _value(cell: str) -> str:
    i, j = h3.cell_to_local_ij(_MIDDLE, cell)
    middle_i, middle_j = h3.cell_to_local_ij(_MIDDLE, _MIDDLE)
    away = min(hypot(i - middle_i - across, j - middle_j - up) for across, up in _SCHOOLS)
    return f"{0.1 + 0.8 / (1 + away**2 / 5):.2f}"


def _campaigns() -> list[Campaign]:
    terms = {"edition": 2, "currency": "EUR", "deliver_within": "30m", "readings": _READINGS}
    terms["tasks"] = {cell: _value(cell) for cell in h3.grid_disk(_MIDDLE, _RINGS)}
    return [Campaign.model_validate(terms | kind) for kind in _KINDS]


class Programme:
    def __init__(self, url: str, data: Path) -> None:
        self.service = Service(broker_at(url), data, _campaigns(), retention_s=3600)
        self._options = server.Options(
            BrokerSettings(url),
            "phones",
            data,
            contact="the made-up town",
            desk=True,
            gather_ms=_GATHER_MS,
        )

    async def run(self, on_ready: Callable[[str], object]) -> None:
        """Until it is cancelled. `on_ready` is given the invitation's link."""
        deciding = asyncio.Event()
        address: asyncio.Future[str] = asyncio.get_running_loop().create_future()

        async def serve_phones() -> None:
            await deciding.wait()
            await server.serve(self._options, address.set_result)

        async def invite() -> None:
            url = await address
            while not self._gateway_has_heard():  # noqa: ASYNC110
                await asyncio.sleep(_POLL_S)
            on_ready(self._invite(url))
            await asyncio.Event().wait()

        await first_to_end(self.service.run(deciding.set), serve_phones(), invite())

    def _gateway_has_heard(self) -> bool:
        """Until it knows both campaigns, the page would say that nothing is wanted."""
        with store.opened(self._options.data) as db:
            return len(list(stored_campaigns(db, self._options.name))) == len(_KINDS)

    def _invite(self, url: str) -> str:
        with store.opened(self._options.data) as db, store.transaction(db):
            rider = invitations.Entry("Rider")
            enrolment = invitations.enrol(db, [rider], invitations.checked_url(url))
        return enrolment.invitations[0].link
