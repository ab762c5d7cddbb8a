"""`adaptive`: post each user a price, learned from the users before it.

See docs/mechanisms/adaptive.md.
"""

from streamauction.mechanisms.adaptive.posting import Adaptive

__all__ = ["Adaptive"]
