"""Every mechanism, by name. Each is imported on first use, so that commands start quickly."""

from collections.abc import Callable
from dataclasses import dataclass
from importlib import import_module
from typing import cast

from streamauction.mechanisms.rule import AccountView, OnlineRule, SealedRule, Terms


@dataclass(frozen=True)
class Mechanism:
    location: str
    sealed: bool = False
    truthful: bool = True
    observes: bool = False
    """Whether it must be told how long to observe."""
    refills: bool = False
    """Whether it can buy a task again as its value comes back."""
    prices_tasks: bool = False
    """Whether each task has a public price, which a quote can tell."""
    quotes_to_phones: bool = False
    """Whether it tells its prices in a campaign with `readings`, though it keeps them otherwise."""
    needs: str | None = None
    """A module of the `analysis` extra that it cannot run without."""

    def warning(self, name: str) -> str | None:
        """What to tell whoever chooses it."""
        if self.truthful:
            return None
        instead = "m-sensing" if self.sealed else DEFAULT_MECHANISM
        return f"{name} is not truthful: a user can gain by overbidding. {instead} is truthful."

    def online_rule(self, terms: Terms, account: AccountView) -> OnlineRule:
        return cast(Callable[[Terms, AccountView], OnlineRule], self._load())(terms, account)

    def sealed_rule(self) -> SealedRule:
        return cast(SealedRule, self._load())

    def _load(self) -> object:
        module, name = self.location.split(":")
        return getattr(import_module(f"{__package__}.{module}"), name)


DEFAULT_MECHANISM = "online-smart"
LATEST_EDITION = 2
TOP_SHARE = 0.6
"""Under `tariff`, no task's price is more than this share of its worth."""

MECHANISMS = {
    "online-smart": Mechanism("online_smart:OnlineSmart", observes=True),
    "online-smart-paper": Mechanism("online_smart:OnlineSmartPaper", observes=True, truthful=False),
    "adaptive": Mechanism("adaptive:Adaptive"),
    "half-marginal": Mechanism("half_marginal:HalfMarginal", refills=True, quotes_to_phones=True),
    "tariff": Mechanism("tariff:Tariff", refills=True, prices_tasks=True),
    "m-sensing": Mechanism("m_sensing:m_sensing", sealed=True),
    "smart": Mechanism("smart:smart", sealed=True, truthful=False),
    "vcg": Mechanism("vcg:vcg", sealed=True, needs="highspy"),
}
