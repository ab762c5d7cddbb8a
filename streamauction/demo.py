"""The demonstration: a gateway and a payer around the real service."""

import asyncio
from collections import defaultdict
from decimal import Decimal
from pathlib import Path

from streamauction.client import Gateway, Payer
from streamauction.client.connecting import broker_at
from streamauction.client.control import ask
from streamauction.errors import StreamAuctionError
from streamauction.messages.control import CampaignStatus, Command
from streamauction.replay.generate import city
from streamauction.service.service import Service

_MECHANISMS = ("adaptive", "online-smart")
_TIMEOUT_S = 60


class Demo:
    def __init__(self, url: str, data: Path) -> None:
        terms, arrivals = city(seed=1)
        self.arrivals = list(arrivals)
        self._url = url
        self._names = [f"city-{mechanism}" for mechanism in _MECHANISMS]
        campaigns = [
            terms.model_copy(update={"campaign": name, "mechanism": mechanism})
            for name, mechanism in zip(self._names, _MECHANISMS, strict=True)
        ]
        self.service = Service(broker_at(url), data, campaigns, retention_s=_TIMEOUT_S)
        self._ready = asyncio.Event()

    async def serve(self) -> None:
        await self.service.run(self._ready.set)

    async def play(self, arrivals_per_s: float | None) -> list[tuple[CampaignStatus, Decimal]]:
        """Each campaign as it closed, with what the payer added up for it."""
        await self._ready.wait()
        async with Payer(self._url, "payer") as payer:
            _, paid = await asyncio.gather(self._bid(arrivals_per_s), self._pay(payer))
        outcomes = []
        for name in self._names:
            closing = Command(action="close", campaign=name)
            (status,) = await ask(broker_at(self._url), closing, _TIMEOUT_S)
            if status.spend != paid[name]:
                raise StreamAuctionError(f"{name} owes {status.spend}; the payer has {paid[name]}")
            outcomes.append((status, paid[name]))
        return outcomes

    async def _bid(self, arrivals_per_s: float | None) -> None:
        async with Gateway(self._url, "gateway", timeout_s=_TIMEOUT_S) as gateway:
            submitted = []
            try:
                for arrival in self.arrivals:
                    copies = (arrival.model_copy(update={"campaign": name}) for name in self._names)
                    submitted += [asyncio.ensure_future(gateway.submit(copy)) for copy in copies]
                    await asyncio.sleep(1 / arrivals_per_s if arrivals_per_s else 0)
                await asyncio.gather(*submitted)
            finally:
                # Left to fail as the gateway closes, each would print a traceback at Ctrl-C.
                for submission in submitted:
                    submission.cancel()

    async def _pay(self, payer: Payer) -> dict[str, Decimal]:
        paid = defaultdict[str, Decimal](Decimal)
        for _ in range(len(self.arrivals) * len(self._names)):
            decision = await anext(payer)
            paid[decision.campaign] += decision.payment or 0
        return paid
