"""What both demonstrations need: the service, a gateway, and a payer whose books are checked."""

import asyncio
from collections.abc import Awaitable, Callable
from decimal import Decimal
from pathlib import Path

from streamauction.client import Gateway, Payer
from streamauction.client.connecting import broker_at
from streamauction.client.control import ask
from streamauction.errors import StreamAuctionError
from streamauction.messages.campaign import Campaign
from streamauction.messages.control import CampaignStatus, Command
from streamauction.service.service import Service

_TIMEOUT_S = 60
_CLOSING_POLL_S = 0.2


class Stage:
    def __init__(self, url: str, data: Path, campaign: Campaign) -> None:
        self.service = Service(broker_at(url), data, [campaign], retention_s=_TIMEOUT_S)
        self._url = url
        self._campaign = campaign.campaign
        self._ready = asyncio.Event()

    async def serve(self) -> None:
        await self.service.run(self._ready.set)

    async def play(self, people: Callable[[Gateway], Awaitable[None]]) -> CampaignStatus:
        """The campaign as it closed, once the payer has added up the same amount."""
        await self._ready.wait()
        async with Gateway(self._url, "gateway", timeout_s=_TIMEOUT_S) as gateway:
            await people(gateway)
        status = await self._close()
        async with Payer(self._url, "payer") as payer:
            payments = [(await anext(payer)).payment for _ in range(status.last_seq)]
        if (paid := sum(filter(None, payments), Decimal())) != status.spend:
            raise StreamAuctionError(f"the auctioneer owes {status.spend}; the payer has {paid}")
        return status

    async def _close(self) -> CampaignStatus:
        closing = Command(action="close", campaign=self._campaign)
        while True:
            (status,) = await ask(broker_at(self._url), closing, _TIMEOUT_S)
            if status.closed_at:
                return status
            await asyncio.sleep(_CLOSING_POLL_S)
