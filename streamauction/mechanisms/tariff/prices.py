"""Each task's price, for tasks that are bought once and for values that refill."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable

from streamauction.mechanisms.purchases import FINE, NEVER, BoughtOnce, Refilling, no_later_than
from streamauction.mechanisms.registry import TOP_SHARE
from streamauction.mechanisms.rule import AccountView, RuleState, Win
from streamauction.mechanisms.tariff.halving import halved
from streamauction.mechanisms.tariff.pace import Pace
from streamauction.mechanisms.valuation import Tasks


class Prices(ABC):
    """A price list is never told what a user asked. The hooks are for one that has state."""

    @abstractmethod
    def of(self, tasks: Tasks, time_ms: int, factor: float) -> list[int]:
        """Each task's price times `factor`, in `FINE` units. It changes nothing."""

    def memo_for(self, tasks: Tasks, time_ms: int) -> int:
        """What `award` and `end_award` must be told about a win. It changes nothing."""
        return 0

    def award(self, tasks: Tasks, time_ms: int, memo: int) -> None:  # noqa: B027
        """The account does not yet hold the win."""

    def end_award(self, win: Win, memo: int, missed: Tasks, time_ms: int) -> None:  # noqa: B027
        """The account has already let go of the missed tasks."""

    @abstractmethod
    def revalue(self) -> None:
        """The account already has the new values."""

    def set_back(self, now_ms: int) -> None:  # noqa: B027
        """The account has already been set back."""

    def snapshot(self) -> RuleState:
        return {}

    def resume(self, state: RuleState) -> None:  # noqa: B027
        """The account has already been resumed."""


_FIRST_SHARE = 0.04
_DOUBLINGS = 4
"""From the opening to the close. They go by the square root of the time, so the first is quick."""
_HALVINGS = 0.5
"""From nothing bought to everything bought."""


class OneOffPrices(Prices):
    """One share of each task's value, which climbs to the close."""

    def __init__(self, bought: BoughtOnce, account: AccountView, pace: Pace) -> None:
        self._bought = bought
        self._account = account
        self._pace = pace
        self.revalue()

    def revalue(self) -> None:
        self._total = max(1, sum(self._bought.values))

    def of(self, tasks: Tasks, time_ms: int, factor: float) -> list[int]:
        climbed = _DOUBLINGS * math.sqrt(1 - self._pace.time_left(time_ms))
        fallen = _HALVINGS * (self._bought.standing.total / self._total)
        rate = min(TOP_SHARE, _FIRST_SHARE * halved(fallen - climbed)) * factor * FINE
        rate = max(rate, _least_rate(self._account))
        values, holders = self._bought.values, self._bought.standing.holders
        return [0 if holders[task] else int(values[task] * rate) for task in tasks]


_TASK_GLUT_WEIGHT = 0.75
_TASK_LEARNING = 2
"""A reading of a full task counts this many times as much as all of that task's past."""
_CAMPAIGN_LEARNING = 3
"""The same for the campaign, and a full reading of every task in use."""
_RARE_AFTER = 8
"""A reading is rare if its task had none for this many refill times."""
_RARITY_WEIGHT = 0.5
_DIP = 2
"""An award's dip is this many times the share that it takes of the value in use."""
_DIP_HALVINGS = 30
"""In one refill time."""
_CLIMB_MAX = 3
_CLIMB_HALF_WAY = 30
"""In refill times of silence, after the first."""
_RARITY_PATIENCE = 4
"""Long silences are normal where readings are rare, so rarity slows the climb."""
MEMO_UNITS = 10**9
"""A memo is an award's dip, as a whole number."""


class RefillPrices(Prices):
    """Edition 1. A reading that comes before its task is full shows a *glut*.

    Where readings are too far apart for that, their *rarity* stands in for it. Both are learnt from
    delivered readings alone, so an award that lapses has taught nothing.
    Times in the state are on the account's running clock, which stands still in a pause.
    """

    def __init__(self, bought: Refilling, account: AccountView, on_delivery: bool) -> None:
        self._bought = bought
        self._values = bought.values
        self._refill_ms = bought.refill_ms
        self._running_ms: Callable[[int], int] = account.running_ms
        self._on_delivery = on_delivery
        self._bought_ms = [NEVER] * len(self._values)
        """By task, the latest win that stands."""
        self._value_in_use = 0
        """Of the tasks that have such a win, so that those which nobody reaches do not count."""
        self._read_ms = [NEVER] * len(self._values)
        """By task, the latest win that was delivered."""
        self._task_gluts = [0.0] * len(self._values)
        self._glut = self._rarity = 0.0
        self._first_read_ms: int | None = None
        self._delivered_ms: int | None = None
        self._dip, self._dip_ms = 0.0, NEVER

    def of(self, tasks: Tasks, time_ms: int, factor: float) -> list[int]:
        now, refill = self._running_ms(time_ms), self._refill_ms
        values, bought, gluts = self._values, self._bought_ms, self._task_gluts
        top = TOP_SHARE * factor * FINE / refill
        level = top * self._level(now) / (1 + self._dip_at(now))
        # This is most of a decision's work, and `min` would double its time.
        return [
            int(
                values[task]
                * (age if (age := now - bought[task]) < refill else refill)
                * (rate if (rate := level / (1 + _TASK_GLUT_WEIGHT * gluts[task])) < top else top)
            )
            for task in tasks
        ]

    def memo_for(self, tasks: Tasks, time_ms: int) -> int:
        now, refill = self._running_ms(time_ms), self._refill_ms
        worth = sum(self._values[task] * min(now - self._bought_ms[task], refill) for task in tasks)
        in_use = self._value_in_use + self._value_unused(tasks)
        return _DIP * MEMO_UNITS * worth // (refill * max(1, in_use))

    def award(self, tasks: Tasks, time_ms: int, memo: int) -> None:
        now = self._running_ms(time_ms)
        self._value_in_use += self._value_unused(tasks)
        for task in tasks:
            self._bought_ms[task] = now
        self._dip, self._dip_ms = self._dip_at(now) + memo / MEMO_UNITS, now
        if not self._on_delivery:
            level = self._level(now)
            self._learn(tasks, now, now)
            # The award is its own delivery, and may raise no price. The rise comes as this fades.
            if (rise := self._level(now) / level) > 1:
                self._dip = (1 + self._dip) * rise - 1

    def end_award(self, win: Win, memo: int, missed: Tasks, time_ms: int) -> None:
        won, left_out = self._running_ms(win.time_ms), set(missed)
        for task in missed:
            self._follow_account(task)
        if missed:
            dip = memo / MEMO_UNITS * self._fading(self._dip_ms - won)
            self._dip = max(0.0, self._dip - dip * share_missed(win, left_out))
        if delivered := tuple(task for task in win.bid.tasks if task not in left_out):
            self._learn_from_delivery(win, delivered, time_ms)

    def revalue(self) -> None:
        added = len(self._values) - len(self._read_ms)
        self._bought_ms += [NEVER] * added
        self._read_ms += [NEVER] * added
        self._task_gluts += [0.0] * added
        pairs = zip(self._values, self._bought_ms, strict=True)
        self._value_in_use = sum(value for value, bought in pairs if bought != NEVER)

    def set_back(self, now_ms: int) -> None:
        now = self._running_ms(now_ms)
        self._read_ms, self._dip_ms = no_later_than(now, self._read_ms), min(now, self._dip_ms)
        if self._first_read_ms is not None and self._delivered_ms is not None:
            self._first_read_ms = min(now, self._first_read_ms)
            self._delivered_ms = min(now, self._delivered_ms)
        for task in range(len(self._values)):
            self._follow_account(task)

    def snapshot(self) -> RuleState:
        return {
            "read_ms": [None if at == NEVER else at for at in self._read_ms],
            "task_gluts": self._task_gluts,
            "glut": self._glut,
            "rarity": self._rarity,
            "first_read_ms": self._first_read_ms,
            "delivered_ms": self._delivered_ms,
            "dip": self._dip,
            "dip_ms": None if self._dip_ms == NEVER else self._dip_ms,
        }

    def resume(self, state: RuleState) -> None:
        self._read_ms = [NEVER if at is None else at for at in state["read_ms"]]
        self._task_gluts = list(state["task_gluts"])
        self._glut, self._rarity = state["glut"], state["rarity"]
        self._first_read_ms, self._delivered_ms = state["first_read_ms"], state["delivered_ms"]
        self._dip = state["dip"]
        self._dip_ms = NEVER if state["dip_ms"] is None else state["dip_ms"]
        for task in range(len(self._values)):
            self._follow_account(task)

    def _level(self, now: int) -> float:
        return self._climb(now) / (1 + max(math.sqrt(self._glut), _RARITY_WEIGHT * self._rarity))

    def _climb(self, now: int) -> float:
        """What the silence since the last delivery multiplies prices by."""
        if self._delivered_ms is None or now - self._delivered_ms <= self._refill_ms:
            return 1.0
        silence = (now - self._delivered_ms) / self._refill_ms - 1
        half_way = _CLIMB_HALF_WAY * (1 + _RARITY_PATIENCE * self._rarity)
        return 1 + (_CLIMB_MAX - 1) * silence / (silence + half_way)

    def _dip_at(self, now: int) -> float:
        return self._dip * self._fading(now - self._dip_ms)

    def _fading(self, passed_ms: int) -> float:
        return halved(_DIP_HALVINGS * passed_ms / self._refill_ms)

    def _learn_from_delivery(self, win: Win, delivered: Tasks, time_ms: int) -> None:
        self._learn(delivered, self._running_ms(win.time_ms), self._running_ms(time_ms))

    def _learn(self, tasks: Tasks, won: int, now: int) -> None:
        """A reading counts by how full its task was, so padding with fresh tasks says nothing."""
        values, read, gluts = self._values, self._read_ms, self._task_gluts
        if self._first_read_ms is None:
            self._first_read_ms = won
        early = again = new = rare = 0.0
        for task in tasks:
            if read[task] == NEVER:
                gap = (won - self._first_read_ms) / self._refill_ms
                new += values[task]
            else:
                # A later reading may have been delivered first.
                gap = abs(won - read[task]) / self._refill_ms
                fullness = min(1.0, gap)
                earliness = math.sqrt(fullness) * (1 - fullness)
                gluts[task] = _blend(gluts[task], earliness, fullness, _TASK_LEARNING)
                early += values[task] * earliness
                again += values[task] * fullness
            if gap > _RARE_AFTER and self._is_rare(max(read[task], self._first_read_ms), won):
                rare += values[task]
            read[task] = max(read[task], won)
        learning, climb = _CAMPAIGN_LEARNING / max(1, self._value_in_use), self._climb(now)
        # If it took a climb to get this reading, the glut was overstated.
        self._glut = _blend(self._glut, early, again, learning) / (climb * climb)
        self._rarity = _blend(self._rarity, rare, again + new, learning)
        self._delivered_ms = now

    def _is_rare(self, since: int, won: int) -> bool:
        """For a long gap. On the running clock, none is due to a pause."""
        return True

    def _value_unused(self, tasks: Tasks) -> int:
        return sum(self._values[task] for task in tasks if self._bought_ms[task] == NEVER)

    def _follow_account(self, task: int) -> None:
        was_used, time_ms = self._bought_ms[task] != NEVER, self._bought.last_bought_ms[task]
        self._bought_ms[task] = NEVER if time_ms == NEVER else self._running_ms(time_ms)
        self._value_in_use += self._values[task] * ((time_ms != NEVER) - was_used)


_TASK_GLUT_HALF_LIFE = 2
"""In refill times, like the next two. It counts only while the task stands full."""
_GLUT_HALF_LIFE = 6
_RARITY_HALF_LIFE = 100
_FADING_RARITY_WEIGHT = 0.75


class FadingPrices(RefillPrices):
    """Edition 2. What was learnt fades in place of a climb, so prices recover from any fall.

    Its clock is that of the tasks' worth, which goes on through a pause.
    """

    def __init__(self, bought: Refilling, account: AccountView, on_delivery: bool) -> None:
        super().__init__(bought, account, on_delivery)
        self._account = account
        self._running_ms = _unchanged

    def of(self, tasks: Tasks, time_ms: int, factor: float) -> list[int]:
        values, bought, refill = self._values, self._bought.last_bought_ms, self._refill_ms
        gluts, read, full_since = self._task_gluts, self._read_ms, time_ms - refill
        level = TOP_SHARE * factor * FINE * self._level(time_ms) / (1 + self._dip_at(time_ms))
        least, prices = _least_rate(self._account), []
        for task in tasks:
            if (age := time_ms - bought[task]) <= 0:
                prices.append(0)
                continue
            if (glut := gluts[task]) and read[task] < full_since:
                glut = self._task_glut_at(task, time_ms)
            if (rate := level / (1 + _TASK_GLUT_WEIGHT * glut)) < least:
                rate = least
            price = values[task] * rate
            prices.append(int(price * age / refill if age < refill else price))
        return prices

    def memo_for(self, tasks: Tasks, time_ms: int) -> int:
        in_use = self._value_in_use + self._value_unused(tasks)
        return _DIP * MEMO_UNITS * self._bought.worth(tasks, time_ms) // max(1, in_use)

    def _level(self, now: int) -> float:
        glut, rarity = self._faded(now)
        return 1 / (1 + max(math.sqrt(glut), _FADING_RARITY_WEIGHT * rarity))

    def _climb(self, now: int) -> float:
        return 1.0

    def _faded(self, now: int) -> tuple[float, float]:
        """The campaign's glut and rarity."""
        passed = 0 if self._delivered_ms is None else (now - self._delivered_ms) / self._refill_ms
        glut = self._glut * halved(passed / _GLUT_HALF_LIFE)
        return glut, self._rarity and self._rarity * halved(passed / _RARITY_HALF_LIFE)

    def _task_glut_at(self, task: int, now: int) -> float:
        stood_full = (now - self._read_ms[task]) / self._refill_ms - 1
        return self._task_gluts[task] * halved(stood_full / _TASK_GLUT_HALF_LIFE)

    def _learn_from_delivery(self, win: Win, delivered: Tasks, time_ms: int) -> None:
        """A task that came free, because another award had it, says nothing of the price."""
        prices = dict(zip(win.bid.tasks, win.forfeits, strict=True))
        if paid_for := tuple([task for task in delivered if prices[task]]):
            self._learn(paid_for, time_ms, time_ms)

    def _learn(self, tasks: Tasks, won: int, now: int) -> None:
        gluts, read, full_since = self._task_gluts, self._read_ms, now - self._refill_ms
        for task in tasks:
            if gluts[task] and read[task] < full_since:
                gluts[task] = self._task_glut_at(task, now)
        self._glut, self._rarity = self._faded(now)
        super()._learn(tasks, won, now)

    def _is_rare(self, since: int, won: int) -> bool:
        running_ms = self._account.running_ms
        return running_ms(won) - running_ms(since) > _RARE_AFTER * self._refill_ms


def _unchanged(time_ms: int) -> int:
    return time_ms


def _least_rate(account: AccountView) -> float:
    """`min_share` in `FINE` units, without the error of a binary fraction such as 0.57."""
    return account.min_share and round(account.min_share * FINE, 6)


def share_missed(win: Win, missed: set[int]) -> float:
    """By price. When the money has run out, a bid of nothing can win tasks that have none."""
    if not any(win.forfeits):
        return len(missed) / len(win.bid.tasks)
    pairs = zip(win.bid.tasks, win.forfeits, strict=True)
    return sum(forfeit for task, forfeit in pairs if task in missed) / sum(win.forfeits)


def _blend(average: float, amount: float, weight: float, learning: float) -> float:
    """Move a running average towards amount / weight, and further the greater the weight."""
    return (average + learning * amount) / (1 + learning * weight)
