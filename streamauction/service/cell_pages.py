"""The answer to `cells`: a page at a time, so that a large campaign keeps no other waiting."""

from decimal import Decimal

from streamauction.auction.state import CampaignState
from streamauction.errors import RefusedError
from streamauction.messages.control import CELLS_A_PAGE, CellPage
from streamauction.messages.encoding import format_fine
from streamauction.messages.moments import from_ms, from_optional_ms
from streamauction.messages.money import from_minor
from streamauction.monitoring.page_views import PageView, moment_shown, public_prices


def cell_page(state: CampaignState, view: PageView | None, start: int, now_ms: int) -> CellPage:
    outline, decimals = state.outline, state.outline.decimals
    if outline.resolution is None:
        cause = "the campaign's tasks are not H3 cells of one size, so they have no place on a map"
        raise RefusedError("not_allowed", cause)
    if view is None:
        raise RefusedError("expired", "the campaign has closed, and its map is no longer kept")
    tasks, now_ms = slice(start, start + CELLS_A_PAGE), moment_shown(state, now_ms)
    values = [view.valuation.value((task,)) for task in range(outline.task_count)[tasks]]
    prices, read_ms = public_prices(state, tasks, now_ms), view.read_ms(tasks)
    return CellPage.model_construct(
        at=from_ms(now_ms),
        cell=view.task_names[tasks],
        value=[from_minor(value, decimals) for value in values],
        freshness=[round(share, 4) for share in view.freshness(tasks, now_ms)],
        reserved=view.reserved(tasks),
        read_at=None if read_ms is None else list(map(from_optional_ms, read_ms)),
        price=None if prices is None else [Decimal(format_fine(p, decimals)) for p in prices],
    )
