"""A payer: credits each winner in an SQLite file, until it is stopped.

    python payer.py mqtt://127.0.0.1:1883 wallets.db

A credit and the position after it are one transaction. So whenever this is killed and started
again, nobody is paid twice and nobody is missed. As it keeps each id, it also outlasts a restore.
"""

import asyncio
import os
import sqlite3
import sys
from pathlib import Path

from streamauction import Decision, StreamAuctionError
from streamauction.client import BrokerSettings, Payer

TABLES = """
PRAGMA journal_mode = WAL;
CREATE TABLE IF NOT EXISTS credits (id TEXT PRIMARY KEY, user TEXT, amount TEXT, currency TEXT);
CREATE TABLE IF NOT EXISTS positions (campaign TEXT PRIMARY KEY, seq INTEGER, id TEXT);
"""


def settle(database: sqlite3.Connection, decision: Decision) -> bool:
    """Returns whether it is new."""
    with database:
        credit = (decision.id, decision.user, f"{decision.payment:f}", decision.currency)
        added = database.execute("INSERT OR IGNORE INTO credits VALUES (?, ?, ?, ?)", credit)
        position = (decision.campaign, decision.seq, decision.id)
        database.execute("REPLACE INTO positions VALUES (?, ?, ?)", position)
    return added.rowcount == 1


async def main(url: str, file: str) -> None:
    database = sqlite3.connect(file)
    database.executescript(TABLES)
    rows = database.execute("SELECT * FROM positions")
    positions = {campaign: (seq, last_id) for campaign, seq, last_id in rows}
    name, ca_file = os.getenv("STREAMAUCTION_USERNAME"), os.getenv("STREAMAUCTION_CA_FILE")
    broker = BrokerSettings(url, username=name, ca_file=Path(ca_file) if ca_file else None)
    async with Payer(broker, name or "payer", after=positions, by_id=True) as payer:
        async for decision in payer:
            # Reading a rejection again does no harm, so none is stored.
            if decision.accepted and settle(database, decision):
                print(f"paid {decision.user!r} {decision.payment} {decision.currency}", flush=True)


if __name__ == "__main__":
    if len(sys.argv) != 3:
        sys.exit(__doc__)
    try:
        asyncio.run(main(*sys.argv[1:]))
    except StreamAuctionError as error:
        sys.exit(f"Error: {error}")
    except KeyboardInterrupt:
        pass
