"""Made-up streets, and the campaigns that buy readings along them."""

import json
from pathlib import Path
from random import Random

import h3

from streamauction.messages.moments import format_ms

READINGS_PER_TASK = 3
_CENTRE = h3.latlng_to_cell(41.15, -8.61, 10)


def street(number: int, length: int) -> list[str]:
    """No two streets share a cell."""
    i, j = h3.cell_to_local_ij(_CENTRE, _CENTRE)
    return [h3.local_ij_to_cell(_CENTRE, i + step, j + number) for step in range(length)]


def reading_in(cell: str, time_ms: int, draw: Random) -> dict:
    lat, lon = (round(x + draw.uniform(-2e-4, 2e-4), 6) for x in h3.cell_to_latlng(cell))
    value = round(draw.uniform(45, 85), 2)
    return {"time": format_ms(time_ms), "lat": lat, "lon": lon, "value": value, "accuracy": 8}


def campaign_file(folder: Path, name: str, streets: list[list[str]], **terms: object) -> Path:
    """Each cell is worth 2.00. The speed limit is high, as the phones have no time to lose."""
    readings = {"quantity": "noise", "per_task": READINGS_PER_TASK, "top_speed": 1000}
    campaign = {
        "campaign": name,
        "edition": 2,
        "currency": "EUR",
        "tasks": {cell: "2.00" for cells in streets for cell in cells},
        "deliver_within": "1h",
        "readings": readings | {"max_age": "1h"},
    }
    path = folder / f"{name}.json"
    path.write_text(json.dumps(campaign | terms))
    return path
