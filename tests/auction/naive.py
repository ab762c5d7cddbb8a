"""A campaign's account, worked out afresh from its published messages at every question.

It shares no code with the product. Amounts are in the currency, and times in milliseconds.
"""

from dataclasses import dataclass, field
from datetime import datetime
from fractions import Fraction
from math import floor

DAY_MS = 86_400_000


@dataclass
class Win:
    user: str
    gateway: str
    time_ms: int
    tasks: frozenset
    promised: Fraction
    worth: int
    values: dict
    """The campaign's tasks as they then stood."""
    forfeits: dict = field(default_factory=dict)
    deliver_by_ms: int | None = None
    paid: Fraction | None = None
    """None while it is open."""
    delivered: frozenset = frozenset()
    missed_worth: int = 0
    ended_ms: int = 0

    @property
    def committed(self):
        return self.promised if self.paid is None else self.paid

    @property
    def standing(self):
        return self.tasks if self.paid is None else self.delivered


class NaiveAccount:
    """For a currency with no minor unit. `terms` is a plain dictionary, amended in place."""

    def __init__(self, terms, refill_ms=None):
        self.terms = terms
        self.refill_ms = refill_ms
        self.wins = {}
        self.bids = []
        self.ended = []
        """The wins that are no longer open, in the order in which they ended."""

    @property
    def edition(self):
        return self.terms.get("edition", 1)

    @property
    def least_payment(self):
        return 0 if self.edition == 1 else max(1, self.terms.get("min_payment") or 0)

    def amend(self, changes):
        tasks = self.terms["tasks"] | changes.get("tasks", {})
        self.terms |= changes | {"tasks": {t: v for t, v in tasks.items() if v is not None}}

    @property
    def limits(self):
        return self.terms.get("limits") or {}

    def win(self, reply, gateway, tasks, time_ms):
        """An award, or an accepted decision with no award before it."""
        assert reply["id"] not in self.wins, "a bid won twice"
        promised, tasks = Fraction(reply["payment"]), frozenset(tasks) & self.terms["tasks"].keys()
        cap = self.cap(reply["user"], gateway, time_ms)
        assert cap is None or promised <= cap, "over a budget or a limit"
        assert promised >= self.least_payment, "under min_payment"
        worth, values = floor(self.worth_held(tasks, time_ms)), self.terms["tasks"]
        win = Win(reply["user"], gateway, time_ms, frozenset(tasks), promised, worth, values)
        self.wins[reply["id"]] = win
        if reply["type"] == "award":
            win.forfeits = {task: Fraction(amount) for task, amount in reply["tasks"].items()}
            win.deliver_by_ms = round(datetime.fromisoformat(reply["deliver_by"]).timestamp() * 1e3)
            assert win.forfeits.keys() == tasks
        else:
            win.paid, win.delivered, win.ended_ms = promised, win.tasks, time_ms
            self.ended.append(win)

    def end(self, decision, sensed, time_ms):
        win = self.wins[decision["id"]]
        assert win.paid is None, "an award ended twice"
        win.delivered, win.ended_ms = win.tasks & frozenset(sensed), time_ms
        self.ended.append(win)
        missed = win.tasks - win.delivered
        forfeited = sum(win.forfeits[task] for task in missed)
        win.paid = max(0, floor(win.promised - forfeited)) if win.delivered else 0
        reason = "partly_delivered" if missed else "delivered"
        if win.delivered:
            assert (decision["reason"], decision["payment"]) == (reason, str(win.paid))
        else:
            assert decision["reason"] in ("not_delivered", "voided")
            assert (decision["accepted"], decision["payment"]) == (False, None)
        total = sum(win.forfeits.values())
        share = forfeited / total if total else Fraction(len(missed), len(win.tasks))
        win.missed_worth = 0 if decision["reason"] == "voided" else floor(win.worth * share)

    def cap(self, user, gateway, time_ms):
        wins = list(self.wins.values())
        today = [win for win in wins if win.time_ms // DAY_MS == time_ms // DAY_MS]
        counted = [
            (self.terms.get("budget"), wins),
            (self.terms.get("budget_per_day"), today),
            (self.limits.get("paid_per_user"), [w for w in today if w.user == user]),
            (self.limits.get("paid_per_gateway"), [w for w in today if w.gateway == gateway]),
        ]
        left = [most - sum(w.committed for w in some) for most, some in counted if most is not None]
        return max(0, min(left)) if left else None

    def refusal(self, user, gateway, tasks, time_ms):
        """The code of the error that a new bid is due, if any."""
        limits, tasks = self.limits, frozenset(tasks) & self.terms["tasks"].keys()
        if not tasks:
            return "no_tasks"
        if user in limits.get("blocked_users", ()):
            return "not_allowed"
        if len(tasks) > limits.get("tasks_per_bid", len(tasks)):
            return "too_large"
        used = {"bids_per_gateway": self.bids.count((gateway, time_ms // DAY_MS)) + 1}
        if "deliver_within" in self.terms:
            wins = self.wins.values()
            used["awards_per_user"] = 1 + sum(w.user == user and w.paid is None for w in wins)
            used["held_per_gateway"] = floor(self.worth_held(tasks, time_ms)) + sum(
                w.worth if w.paid is None else w.missed_worth * (time_ms < w.ended_ms + DAY_MS)
                for w in wins
                if w.gateway == gateway
            )
        return "over_limit" if any(n > limits.get(k, n) for k, n in used.items()) else None

    def worth(self, tasks, time_ms):
        """Under edition 2, a task in an open award is worth nothing, even if it refills."""
        still_open = [win for win in self.wins.values() if win.paid is None]
        if self.edition == 2 and self.refill_ms:
            free = set(tasks).difference(*(win.tasks for win in still_open))
            return self._added_to(self.ended, free, time_ms)
        return self._added_to(self.ended + still_open, tasks, time_ms)

    def worth_held(self, tasks, time_ms):
        if self.edition == 2:
            return self._added_to(self.ended, tasks, time_ms)
        return self.worth(tasks, time_ms)

    def totals(self):
        spend = sum(win.paid for win in self.ended)
        readings = [(self._read_ms(win), win.delivered, win.values) for win in self.ended]
        delivered = {task for win in self.ended for task in win.delivered}
        return {
            "spend": spend,
            "reserved": sum(win.promised for win in self.wins.values() if win.paid is None),
            "lapsed": sum(win.promised - win.paid for win in self.ended),
            "utility": floor(self._value(readings)) - spend,
            "tasks_covered": len(delivered & self.terms["tasks"].keys()),
        }

    def visits_worth(self, task):
        """At the times of their delivery, and at the highest value at which it was awarded."""
        wins = [win for win in self.ended if task in win.delivered]
        values = {task: max((win.values[task] for win in wins), default=0)}
        return self._task_value(task, [(win.ended_ms, win.delivered, values) for win in wins])

    def _read_ms(self, win):
        return win.time_ms if self.edition == 1 or win.paid is None else win.ended_ms

    def _added_to(self, wins, tasks, time_ms):
        values = self.terms["tasks"]
        readings = [(self._read_ms(win), win.standing, values) for win in wins]
        return self._value([*readings, (time_ms, set(tasks), values)]) - self._value(readings)

    def _value(self, readings):
        """Each reading is a time, its tasks and their values."""
        tasks = {task for _, some, _ in readings for task in some}
        worths = {task: self._task_value(task, readings) for task in tasks}
        capped = 0
        for group in self.terms.get("groups", {}).values():
            capped += min(group["cap"], sum(worths.pop(task, 0) for task in group["tasks"]))
        return capped + sum(worths.values())

    def _task_value(self, task, readings):
        own = [(at, values.get(task, 0)) for at, tasks, values in readings if task in tasks]
        if not self.refill_ms:
            return own[0][1] if own else 0
        total, last_ms = 0, None
        for time_ms, value in sorted(own, key=lambda reading: reading[0]):
            gap = 1 if last_ms is None else Fraction(time_ms - last_ms, self.refill_ms)
            total, last_ms = total + value * min(1, gap), time_ms
        return total
