"""The phones' soak, made short, and proof that its checker can fail."""

from collections import Counter
from dataclasses import replace
from decimal import Decimal

import pytest

from benchmarks.phones.soak import Evidence, findings, mosquitto_in, soak


async def test_phones_ride_through_kills_of_everything(tmp_path):
    with mosquitto_in(tmp_path / "broker") as broker:
        seen = await soak(tmp_path, broker, phones=9, kills=3, cells=5)
    assert list(findings(seen)) == []
    assert len(seen.kills) == 3 and len(seen.taken) == 225 and len(seen.paid_cells) > 30


SOLD, UNSOLD = [(1, 1, value) for value in (60, 61, 62)], [(2, 2, 60)]
SOUND = Evidence(
    taken=dict.fromkeys(SOLD, ("ann", "a")) | dict.fromkeys(UNSOLD, ("ann", "b")),
    stored=SOLD + UNSOLD,
    exported=SOLD,
    paid_cells=[("ann", "a")],
    ledger=Counter(ann=Decimal(1)),
    shown={"ann": Decimal(1)},
    due={"ann": Decimal(1)},
)


@pytest.mark.parametrize(
    ("planted", "kinds"),
    [
        ({}, set()),
        ({"refused": Counter(too_old=1)}, {"refused"}),
        ({"stored": SOLD}, {"lost"}),
        ({"paid_cells": [("ann", "a")] * 2}, {"twice"}),
        ({"exported": SOLD * 2}, {"twice"}),
        ({"exported": SOLD + UNSOLD}, {"export"}),
        ({"exported": SOLD[1:]}, {"export"}),
        ({"shown": {"ann": Decimal(2)}}, {"mispaid"}),
        ({"due": {"bob": Decimal(1)}}, {"mispaid"}),
    ],
)
def test_the_checker_finds_what_is_planted(planted, kinds):
    assert {each.partition(":")[0] for each in findings(replace(SOUND, **planted))} == kinds
