"""A forecast as tables for a terminal, as JSON, and as a page with a map."""

from collections.abc import Callable, Iterator
from dataclasses import asdict
from decimal import Decimal
from html import escape

from pydantic_core import to_json

from streamauction.files.pages import PAGE_END, html_table, page_start
from streamauction.forecast.figures import Day, Forecast, Level
from streamauction.messages.moments import from_ms
from streamauction.messages.money import from_minor
from streamauction.places.map_page import MapLayer, Tiles, content_policy, map_figure
from streamauction.printable import counted, printable, shown_name

Table = list[list[str]]
"""The titles, and then the rows. Each starts with a word."""

ASKS_EXPLAINED = (
    "An ask is the least that a person takes. Nobody knows yet what yours will ask, "
    "so each column plays the same trips with other asks."
)
_LEVEL_NAMES = ("Asks of zero", "Half", "As given", "Double")
_STYLE = """
body { --map-land: #f6f5f0 } p, li { overflow-wrap: anywhere } h3 { font-size: 1rem; margin: 0 }
ul { padding-left: 1.2rem; margin: .4rem 0 } li { margin: .3rem 0 }
.warnings { background: #fff6e0; border-left: 4px solid #c77700; padding: .1rem 1rem .3rem;
            margin-top: 1rem }
.warnings h2 { margin-top: .7rem }
th, td { white-space: normal } td + td { white-space: nowrap }
.charts { display: grid; gap: 1rem 1.5rem; margin: .8rem 0;
          grid-template-columns: repeat(auto-fit, minmax(min(9rem, 100%), 1fr)) }
svg { display: block; width: 100%; height: 8rem; border-bottom: 1px solid #888 }
rect { fill: #278f77 } rect.spent { fill: #c77700 }
line { stroke: #1b1b1b; stroke-dasharray: 5 4; vector-effect: non-scaling-stroke }
.ends { display: flex; justify-content: space-between; font-size: .85rem; margin: 0 }
summary { cursor: pointer }
@media (max-width: 40rem) { th, td { padding: .35rem .3rem; font-size: .85rem } }
"""


def heading(forecast: Forecast) -> str:
    days, people = forecast.levels[0].days, forecast.people
    return (
        f"{shown_name(forecast.settings.campaign)} ({forecast.settings.mechanism}): "
        f"{counted(forecast.trips, 'trip')} by {people:,} {'person' if people == 1 else 'people'}, "
        f"from {days[0].date} to {days[-1].date}. Amounts are in {forecast.settings.currency}."
    )


def summary_table(forecast: Forecast) -> Table:
    budget, tasks = forecast.budget, forecast.settings.task_count
    rows: dict[str, Callable[[Level], str]] = {
        "The median ask for a task": lambda level: f"{level.median_ask:f}",
        "Spend": lambda level: f"{level.spend:f}",
    }
    if budget:
        rows[f"Of the budget of {budget:f}"] = lambda level: f"{level.spend / budget:.0%}"
    rows["Worth of what was bought"] = lambda level: f"{level.value:f}"
    rows[f"Coverage of {counted(tasks, 'task')}"] = lambda level: f"{level.coverage:.0%}"
    if forecast.settings.refill_ms:
        rows["Freshness, on average"] = lambda level: f"{level.freshness:.0%}"
    rows |= {
        "People who earn nothing": lambda level: f"{level.share_earning_nothing:.0%}",
        "The median person earns": lambda level: f"{level.median_earnings:f}",
        "The median earner earns": lambda level: f"{level.median_of_earners:f}",
        "The top earner earns": lambda level: f"{level.top_earnings:f}",
        "Wins": lambda level: f"{level.wins:,}",
        "The median win": lambda level: f"{level.median_win:f}",
    }
    figures = ([name, *map(figure, forecast.levels)] for name, figure in rows.items())
    return [["", *_LEVEL_NAMES], *figures]


def day_table(forecast: Forecast) -> Table:
    """Recordings may be months apart, so days with no trip are left out."""
    budget = forecast.budget_per_day
    titles = ["Spend by UTC day", *_LEVEL_NAMES, *["Budget"] * (budget is not None)]
    allowed = [] if budget is None else [f"{budget:f}"]
    every_day = zip(*(level.days for level in forecast.levels), strict=True)
    by_day = (days for days in every_day if any(day.trips or day.spend for day in days))
    rows = ([f"{days[0].date:%a %F}", *(f"{d.spend:f}" for d in days), *allowed] for days in by_day)
    return [titles, *rows]


def made_up(forecast: Forecast) -> list[str]:
    return [*forecast.schedule.made_up, "Who stays: everybody does, whatever they earn."]


def as_json(forecast: Forecast, warnings: list[str]) -> bytes:
    settings, schedule = forecast.settings, forecast.schedule
    figures = {
        "campaign": settings.campaign,
        "mechanism": settings.mechanism,
        "currency": settings.currency,
        "budget": forecast.budget,
        "budget_per_day": forecast.budget_per_day,
        "from": from_ms(schedule.start_ms),
        "until": from_ms(schedule.end_ms),
        "trips": forecast.trips,
        "people": forecast.people,
        "tasks": settings.task_count,
        "tasks_reached": len(forecast.tasks),
        "levels": [asdict(level) for level in forecast.levels],
        "warnings": warnings,
        "made_up": made_up(forecast),
        "left_out": schedule.left_out,
    }
    return to_json(_spelt_out(figures), indent=2) + b"\n"


def _spelt_out(node: object) -> object:
    """Amounts as plain decimal text, never as 0E-8."""
    if isinstance(node, dict):
        return {key: _spelt_out(value) for key, value in node.items()}
    if isinstance(node, list):
        return list(map(_spelt_out, node))
    return f"{node:f}" if isinstance(node, Decimal) else node


def as_page(forecast: Forecast, warnings: list[str], tiles: Tiles | None) -> Iterator[str]:
    yield page_start(f"Forecast for {forecast.settings.campaign}", _STYLE, content_policy(tiles))
    yield f"<p>{escape(heading(forecast))}</p>"
    if warnings:
        yield f'<section class="warnings">{_list("Before you launch", warnings)}</section>'
    titles, *rows = summary_table(forecast)
    yield f"<h2>What you get, and what people earn</h2><p>{ASKS_EXPLAINED}</p>"
    yield html_table(titles, rows, 1)
    yield "<h2>Spend by day</h2>"
    yield from _charts(forecast)
    titles, *rows = day_table(forecast)
    yield f"<details><summary>The figures</summary>{html_table(titles, rows, 1)}</details>"
    yield "<h2>Coverage and freshness</h2><p>Coverage is the share of tasks that are ever read."
    if forecast.settings.refill_ms:
        yield " A task's freshness is 100% when it is read, and falls to 0 over the refill time."
    yield " The map is for the asks as given, unless it says otherwise.</p>"
    yield from _map(forecast, tiles)
    yield _list("What is made up", made_up(forecast))
    if forecast.schedule.left_out:
        yield _list("What is left out", forecast.schedule.left_out)
    yield PAGE_END


def _list(title: str, lines: list[str]) -> str:
    items = "".join(f"<li>{escape(printable(line))}</li>" for line in lines)
    return f"<h2>{title}</h2><ul>{items}</ul>"


def _charts(forecast: Forecast) -> Iterator[str]:
    """One for each level, on one scale."""
    allowed, said = _allowed_a_day(forecast)
    highest = max(day.spend for level in forecast.levels for day in level.days)
    top = float(max(highest, allowed or 0) or 1) * 1.05
    yield f"<p>The highest bar is {highest:f} {forecast.settings.currency}. {said}</p>"
    yield '<div class="charts">'
    for name, level in zip(_LEVEL_NAMES, forecast.levels, strict=True):
        width = max(len(level.days), 3)
        yield f'<div><h3>{name}</h3><svg viewBox="0 0 {width} 100" preserveAspectRatio="none" '
        yield f'role="img" aria-label="{name}: {level.spend:f} in all">'
        yield from (_bar(number, day, top) for number, day in enumerate(level.days))
        if allowed:
            y = 100 - 100 * float(allowed) / top
            yield f'<line x1="0" x2="{width}" y1="{y:.1f}" y2="{y:.1f}"/>'
        ends = dict.fromkeys(f"<span>{level.days[end].date:%d %b}</span>" for end in (0, -1))
        yield f'</svg><p class="ends">{"".join(ends)}</p></div>'
    yield "</div>"


def _allowed_a_day(forecast: Forecast) -> tuple[Decimal | None, str]:
    """The line that the bars are held against, and what it means."""
    settings, schedule = forecast.settings, forecast.schedule
    if (per_day := forecast.budget_per_day) is not None:
        return per_day, f"The line is the day's budget, {per_day:f}. Orange days use it up."
    if settings.budget is None:
        return None, "The campaign has no budget."
    length = ((settings.closes_ms or schedule.end_ms) - schedule.start_ms) / (
        schedule.end_ms - schedule.start_ms
    )
    even = from_minor(round(settings.budget / max(1, length * schedule.days)), settings.decimals)
    until = "until the close" if settings.closes_ms else "over these days"
    return even, f"The line is the budget spread evenly {until}: {even:f} a day."


def _bar(number: int, day: Day, top: float) -> str:
    height, kind = 100 * float(day.spend) / top, ' class="spent"' * bool(day.ran_out_at)
    return (
        f'<rect x="{number + 0.1}" y="{100 - height:.1f}" width="0.8" height="{height:.1f}"{kind}>'
        f"<title>{day.date:%a %F}: {day.spend:f}</title></rect>"
    )


def _map(forecast: Forecast, tiles: Tiles | None) -> Iterator[str]:
    given, zero = (forecast.levels.index(forecast.level(asks)) for asks in (1, 0))
    layers = [
        MapLayer("Freshness", "%", breaks=(5, 10, 25, 50, 75), missing="never read"),
        MapLayer("Readings bought", missing="never read"),
        MapLayer("Readings at asks of zero", missing="never read"),
        MapLayer("Trips that pass", scale="heat"),
    ]

    def values(task: str) -> list[float | None]:
        if (figures := forecast.tasks.get(task)) is None:
            return [None] * len(layers)
        readings = figures.readings
        freshness = round(100 * figures.freshness[given]) if readings[given] else None
        return [freshness, readings[given] or None, readings[zero] or None, figures.trips]

    first = 0 if forecast.settings.refill_ms else 1
    tasks = ((task, values(task)[first:]) for task in forecast.campaign.tasks)
    return map_figure(layers[first:], tasks, tiles)
