"""A gateway takes one user through one trip: a quote, a bid, an award and its delivery.

    python trip.py mqtt://127.0.0.1:1883 CAMPAIGN USER OFFER BID TASK...

Running it again is safe: the same offer gets the same decision, and is paid once.
"""

import asyncio
import sys

from streamauction import Arrival, Award, Delivery, Quote, StreamAuctionError
from streamauction.client import Gateway


async def sense(award: Award) -> list[str]:
    """Here the phone would take its readings, by `award.deliver_by`. Returns the tasks done."""
    return list(award.tasks)


async def main(url: str, campaign: str, user: str, offer: str, bid: str, *tasks: str) -> None:
    async with Gateway(url, "north") as gateway:
        announced = {each.campaign: each for each in await gateway.campaigns()}
        if campaign not in announced:
            sys.exit(f"Error: {campaign!r} is not open")
        if announced[campaign].quotes:
            price = await gateway.quote(Quote(campaign=campaign, tasks=list(tasks)))
            print(f"quoted {price.payment} {price.currency}")

        trip = {"campaign": campaign, "user": user, "offer": offer}
        answer = await gateway.bid(Arrival(**trip, bid=bid, tasks=list(tasks)))
        if isinstance(answer, Award):
            print(f"awarded {answer.payment} {answer.currency} until {answer.deliver_by:%c %Z}")
            answer = await gateway.deliver(Delivery(**trip, tasks=await sense(answer)))
        print(f"{answer.reason}: {answer.payment or 0} {answer.currency}")


if __name__ == "__main__":
    if len(sys.argv) < 7:
        sys.exit(__doc__)
    try:
        asyncio.run(main(*sys.argv[1:]))
    except (ValueError, StreamAuctionError) as error:
        sys.exit(f"Error: {error}")
