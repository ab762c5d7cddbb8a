"""`tariff`: public prices that no losing bid can move. docs/mechanisms/tariff.md gives the rule.

Its decisions are released, so neither a constant nor the order of a float operation may change.
It uses only + - * / and square roots, which every platform rounds alike.
"""

from streamauction.mechanisms.tariff.posting import Tariff

__all__ = ["Tariff"]
