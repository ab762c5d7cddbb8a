"""How well a mechanism buys, and whether it keeps its promises."""
