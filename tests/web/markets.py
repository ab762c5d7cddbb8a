"""Campaigns for the page to show. Under `half-marginal` a winner gets half of what it adds."""

import h3

MARKUP = '</script><!--<img src=x onerror="window.ran=1">&amp;#?"\\\n' + "W" * 150
CELLS = sorted(h3.grid_disk(h3.latlng_to_cell(41.15, -8.61, 9), 2))
CAMPAIGNS = [
    {
        "campaign": MARKUP,
        "currency": "EUR",
        "mechanism": "half-marginal",
        "tasks": {"a": "9000000000000.02", "b": "1"},
    },
    {
        "campaign": "cells",
        "currency": "EUR",
        "mechanism": "half-marginal",
        "budget": "40",
        "tasks": dict.fromkeys(CELLS, "2"),
    },
    {
        "campaign": "watching",
        "currency": "JPY",
        "observe": 5,
        "description": "<i>Only</i> a trial",
        "tasks": {"a": "100"},
    },
    {
        "campaign": "standing",
        "currency": "EUR",
        "mechanism": "tariff",
        "refill": "3000d",
        "deliver_within": "1d",
        "closes_at": "2999-01-01T00:00:00Z",
        "tasks": dict.fromkeys(CELLS, "2"),
    },
]
LONG_NAME = "north:bicycle-courier-0017"
# Each bids for its cells in `standing`, and then delivers some, gives up or is still out.
TRIPS = [
    ("ann", CELLS[:6], CELLS[:6]),
    ("ann ", CELLS[6:8], CELLS[6:7]),
    ("a\u200bnn", CELLS[8:9], []),
    (LONG_NAME, CELLS[9:10], []),
    ("liar", CELLS[10:], None),
]
ARRIVALS = [
    {"campaign": MARKUP, "user": MARKUP, "bid": "1000000000000", "tasks": ["a"]},
    {"campaign": "cells", "user": "ana", "bid": "1.50", "tasks": CELLS[:10]},
    {"campaign": "cells", "user": "bo", "bid": "7", "tasks": CELLS[10:11]},
    {"campaign": "watching", "user": "cy", "bid": "7", "tasks": ["a"]},
]
