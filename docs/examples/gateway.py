"""A gateway: reads arrivals as JSON Lines, and prints each one's decision or award.

    python gateway.py mqtt://127.0.0.1:1883 < arrivals.jsonl

Running it again is safe: the same arrival gets the same answer.
"""

import asyncio
import json
import os
import sys
from decimal import Decimal
from pathlib import Path

from streamauction import Arrival, Award, RefusedError, StreamAuctionError
from streamauction.client import BrokerSettings, Gateway


async def submit(gateway: Gateway, arrival: Arrival) -> None:
    try:
        answer = await gateway.bid(arrival)
    except RefusedError as refusal:
        print(f"{arrival.user!r} is refused: {refusal.code}: {refusal.message}")
        return
    if isinstance(answer, Award):
        print(f"{arrival.user!r} is awarded {answer.payment} {answer.currency}")
    elif answer.accepted:
        print(f"{arrival.user!r} wins {answer.payment} {answer.currency}")
    else:
        print(f"{arrival.user!r} loses")


async def main(url: str, arrivals: list[Arrival]) -> None:
    # Under access rules a gateway's name is its user name. STREAMAUCTION_PASSWORD is read for us.
    name, ca_file = os.getenv("STREAMAUCTION_USERNAME"), os.getenv("STREAMAUCTION_CA_FILE")
    broker = BrokerSettings(url, username=name, ca_file=Path(ca_file) if ca_file else None)
    async with Gateway(broker, name or "gateway") as gateway:
        # They go out in this order, without waiting for each other's answers.
        await asyncio.gather(*(submit(gateway, arrival) for arrival in arrivals))


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    try:
        lines = [json.loads(line, parse_float=Decimal) for line in sys.stdin if line.strip()]
        asyncio.run(main(sys.argv[1], [Arrival.model_validate(line) for line in lines]))
    except (ValueError, StreamAuctionError) as error:
        sys.exit(f"Error: {error}")
