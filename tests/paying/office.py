"""A journal with chosen debts, and `payout` run on it."""

import json
import shutil
from contextlib import closing
from datetime import datetime
from decimal import Decimal

from streamauction import Arrival, Campaign
from streamauction.auction.inputs import Open, Sent
from streamauction.auction.machine import Machine
from streamauction.auction.state import CampaignState
from streamauction.journal.store import Journal
from streamauction.messages.moments import to_ms
from tests.support.commands import invoke

IBANS = ["DE89370400440532013000", "FR1420041010050500013M02606", "NL91ABNA0417164300"]
DEBTOR = ["--debtor-name", "Città Sensing & Co", "--debtor-iban", "AT61 1904 3002 3457 3201"]


def add_campaign(folder, name, wins, at="1970-01-01", **terms):
    """An open campaign that owes each (user, amount), and rejects a user whose amount is None."""
    unit = Decimal(1).scaleb(-terms.get("decimals", 0 if terms.get("currency") == "JPY" else 2))
    values = {f"t{n}": 2 * Decimal(amount or 1) or unit for n, (_, amount) in enumerate(wins)}
    terms = {"currency": "EUR", "mechanism": "half-marginal", "tasks": values} | terms
    campaign, entries = Campaign(campaign=name, **terms), []
    machine = Machine(CampaignState.prepare(campaign), entries.append)
    machine.handle(Open(), now_ms := to_ms(datetime.fromisoformat(at)))
    for (user, amount), task in zip(wins, values, strict=True):
        arrival = Arrival(campaign=name, user=user, bid=0 if amount else 9, tasks=[task])
        machine.handle(Sent(arrival, "gateway", None), now_ms)
    folder.mkdir(exist_ok=True)
    with closing(Journal.durable(folder)) as journal:
        journal.append(entries)
        journal.commit()


class Office:
    def __init__(self, folder):
        self.folder = folder
        self.data, self.store = folder / "data", folder / "runs.db"
        self.options = ["--data", self.data, "--store", self.store]
        self.said = ""
        self._files = 0

    def owes(self, campaign, wins, **terms):
        add_campaign(self.data, campaign, list(wins.items()), **terms)

    def loses_its_journal(self):
        shutil.rmtree(self.data)

    def payout(self, *arguments, status=0):
        self.said = invoke("payout", *self.options, *arguments, status=status).output
        return self.said

    def payee(self, *arguments, status=0):
        self.said = invoke("payee", *arguments, "--store", self.store, status=status).output
        return self.said

    def statement(self, *arguments):
        result = invoke("payee", "statement", *self.options, "--format", "json", *arguments)
        return json.loads(result.stdout)

    def file(self, suffix, *arguments):
        self._files += 1
        out = self.folder / f"run-{self._files}.{suffix}"
        self.payout("--out", out, *arguments)
        return out

    def run(self, *arguments):
        return json.loads(self.file("json", *arguments).read_text())

    def pays(self, *arguments):
        return [(each["user"], each["amount"], each["currency"]) for each in self.run(*arguments)]

    def payees(self, text):
        path = self.folder / "payees.csv"
        path.write_bytes(text if isinstance(text, bytes) else text.encode())
        return ["--payees", path]

    def accepted(self):
        ledger = invoke("ledger", "--data", self.data, "--format", "json").stdout
        return [row for row in json.loads(ledger) if row["accepted"]]


def assert_add_up(payments, accepted):
    """Each accepted decision is in one payment, which is its payee's and is their sum."""
    unpaid = {row["id"]: row for row in accepted}
    for payment in payments:
        rows = [unpaid.pop(decision) for decision in payment["decisions"]]
        assert {(r["user"], r["currency"]) for r in rows} == {
            (payment["user"], payment["currency"])
        }
        assert sum(Decimal(row["payment"]) for row in rows) == Decimal(payment["amount"])
    assert accepted and not unpaid
