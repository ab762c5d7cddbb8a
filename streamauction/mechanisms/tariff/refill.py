"""Prices for values that refill. A reading that comes before its task is full shows a *glut*.

Where readings are too far apart for that, their *rarity* stands in for it. Both are learnt from
delivered readings alone, so an award that lapses has taught nothing.
Times in the state are on the account's running clock, which stands still in a pause.
"""

import math
from typing import cast

from streamauction.mechanisms.purchases import FINE
from streamauction.mechanisms.refilling import NEVER, Refilling
from streamauction.mechanisms.rule import AccountView, RuleState, Win
from streamauction.mechanisms.tariff.halving import halved
from streamauction.mechanisms.tariff.prices import TOP_SHARE, Prices
from streamauction.mechanisms.valuation import Tasks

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
_MEMO_UNITS = 10**9
"""A memo is an award's dip, as a whole number."""


class RefillPrices(Prices):
    def __init__(self, bought: Refilling, account: AccountView, on_delivery: bool) -> None:
        self._bought = bought
        self._values = bought.values
        self._refill_ms = bought.refill_ms
        self._running_ms = account.running_ms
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
        return _DIP * _MEMO_UNITS * worth // (refill * max(1, in_use))

    def award(self, tasks: Tasks, time_ms: int, memo: int) -> None:
        now = self._running_ms(time_ms)
        self._value_in_use += self._value_unused(tasks)
        for task in tasks:
            self._bought_ms[task] = now
        self._dip, self._dip_ms = self._dip_at(now) + memo / _MEMO_UNITS, now
        if not self._on_delivery:
            level = self._level(now)
            self._learn(tasks, now, now)
            # The award is its own delivery, and may raise no price. The rise comes as this fades.
            if (rise := self._level(now) / level) > 1:
                self._dip = (1 + self._dip) * rise - 1

    def end_award(self, win: Win, missed: Tasks, time_ms: int) -> None:
        won, left_out = self._running_ms(win.time_ms), set(missed)
        for task in missed:
            self._follow_account(task)
        if missed:
            dip = cast(int, win.memo) / _MEMO_UNITS * self._fading(self._dip_ms - won)
            self._dip = max(0.0, self._dip - dip * _share_missed(win, left_out))
        if delivered := tuple(task for task in win.bid.tasks if task not in left_out):
            self._learn(delivered, won, self._running_ms(time_ms))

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
            if gap > _RARE_AFTER:
                rare += values[task]
            read[task] = max(read[task], won)
        learning, climb = _CAMPAIGN_LEARNING / max(1, self._value_in_use), self._climb(now)
        # If it took a climb to get this reading, the glut was overstated.
        self._glut = _blend(self._glut, early, again, learning) / (climb * climb)
        self._rarity = _blend(self._rarity, rare, again + new, learning)
        self._delivered_ms = now

    def _value_unused(self, tasks: Tasks) -> int:
        return sum(self._values[task] for task in tasks if self._bought_ms[task] == NEVER)

    def _follow_account(self, task: int) -> None:
        was_used, time_ms = self._bought_ms[task] != NEVER, self._bought.last_bought_ms[task]
        self._bought_ms[task] = NEVER if time_ms == NEVER else self._running_ms(time_ms)
        self._value_in_use += self._values[task] * ((time_ms != NEVER) - was_used)


def _share_missed(win: Win, missed: set[int]) -> float:
    """By price. When the money has run out, a bid of nothing can win tasks that have none."""
    if not any(win.forfeits):
        return len(missed) / len(win.bid.tasks)
    pairs = zip(win.bid.tasks, win.forfeits, strict=True)
    return sum(forfeit for task, forfeit in pairs if task in missed) / sum(win.forfeits)


def _blend(average: float, amount: float, weight: float, learning: float) -> float:
    """Move a running average towards amount / weight, and further the greater the weight."""
    return (average + learning * amount) / (1 + learning * weight)
