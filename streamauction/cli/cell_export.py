"""`campaign show --geojson`: a campaign's cells as a FeatureCollection, written page by page."""

import sys
from collections.abc import Iterator
from itertools import chain
from typing import Any

import click
from pydantic_core import to_json

from streamauction.cli.control import Control
from streamauction.cli.progress import Progress
from streamauction.cli.terminal import json_output, warn
from streamauction.errors import RefusedError
from streamauction.messages.control import CampaignStatus, CellPage
from streamauction.places.cell_geometry import geometry_of

_Properties = dict[str, Any]


def export_cells(control: Control, name: str) -> None:
    cells: Iterator[_Properties]
    try:
        status, page = _page(control, name, 0)
    except RefusedError as refusal:
        if refusal.code != "expired":
            raise
        warn(f"{refusal.message}, so the cells have only their values")
        status, cells = _values_alone(control, name)
    else:
        cells = chain(_properties(page), _later_pages(control, status, len(page.cell)))
    write, separator = json_output(sys.stdout.buffer), b"\n"
    head = {"type": "FeatureCollection", "campaign": name, "currency": status.currency}
    head["paid_on"] = "promise" if status.deliver_within is None else "delivery"
    write(to_json(head)[:-1] + b',"features":[')
    with Progress() as progress:
        for count, properties in enumerate(cells):
            cell = properties["cell"]
            feature = {"type": "Feature", "id": cell, "geometry": geometry_of(cell)}
            write(separator + to_json(feature | {"properties": properties}))
            separator = b",\n"
            if not sys.stdout.isatty():
                progress.count(count, "cells", status.tasks)
    write(b"\n]}\n")
    sys.stdout.buffer.flush()


def _page(control: Control, name: str, start: int) -> tuple[CampaignStatus, CellPage]:
    result = control.results("cells", campaign=name, start=start)[0]
    if result.cells is None or not result.cells.cell:
        raise click.ClickException("the auctioneer sent no cells")
    return result.campaigns[0], result.cells


def _later_pages(control: Control, status: CampaignStatus, start: int) -> Iterator[_Properties]:
    while start < status.tasks:
        now, page = _page(control, status.campaign, start)
        if now.tasks != status.tasks:
            raise click.ClickException("the map changed while it was read; export it again")
        start += len(page.cell)
        yield from _properties(page)


def _properties(page: CellPage) -> Iterator[_Properties]:
    """Amounts become numbers, as map tools cannot colour by text."""
    columns: dict[str, list[Any] | None] = {
        "cell": page.cell,
        "value": list(map(float, page.value)),
        "freshness": page.freshness,
        "reserved": page.reserved,
        "read_at": page.read_at,
        "price": None if page.price is None else list(map(float, page.price)),
    }
    given = {name: column for name, column in columns.items() if column is not None}
    return (dict(zip(given, row, strict=True)) for row in zip(*given.values(), strict=True))


def _values_alone(control: Control, name: str) -> tuple[CampaignStatus, Iterator[_Properties]]:
    status, terms = control.terms(name)
    return status, ({"cell": cell, "value": float(v)} for cell, v in sorted(terms.tasks.items()))
