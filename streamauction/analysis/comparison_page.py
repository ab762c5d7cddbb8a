"""A comparison as one HTML page that loads nothing. Plots are pictures, with no user's text."""

from base64 import b64encode
from collections.abc import Callable, Sequence
from html import escape
from io import BytesIO
from itertools import accumulate
from operator import sub

from matplotlib import rc_context
from matplotlib.figure import Figure

from streamauction.analysis import comparison_text
from streamauction.analysis.charts import add_legend, chart, colour_of
from streamauction.analysis.comparison import SWEPT_MECHANISM, Comparison
from streamauction.analysis.play import Outcome
from streamauction.analysis.trace import Offer, Trace
from streamauction.files.pages import PAGE_END, html_table, page_start
from streamauction.mechanisms.registry import MECHANISMS
from streamauction.messages.durations import HOUR_MS

_POINTS_MAX = 600
_WIDE_IN = (5.6, 4.0)
_SQUARE_IN = (3.0, 2.9)

_STYLE = """\
.plots { display: grid; gap: 1rem;
         grid-template-columns: repeat(auto-fill, minmax(min(26rem, 100%), 1fr)) }
.small { grid-template-columns: repeat(auto-fill, minmax(15rem, 1fr)) }
img { width: 100% }
"""


def render(comparison: Comparison) -> str:
    rows = comparison_text.rows(comparison)
    notes = "".join(f"<p>{escape(note)}</p>" for note in comparison_text.notes(comparison))
    prices = [
        _image(_prices(comparison, outcome), f"Payments against bids under {outcome.mechanism}")
        for outcome in comparison.outcomes
    ]
    sweep = ""
    if comparison.sweep:
        sweep = f"""<h2>How long {SWEPT_MECHANISM} should observe</h2>
<p>The best value is known only afterwards. For the next campaign, pick from a broad top.</p>
<div class="plots">{_image(_sweep(comparison), "Utility against observe")}</div>"""
    return f"""{page_start(comparison_text.heading(comparison), _STYLE)}
{html_table(comparison_text.COLUMNS, rows, comparison_text.WORD_COLUMNS)}
<p>Utility is the value bought less the payments. The ceiling is what a buyer would earn who knew
every bid in advance and paid no more than was asked.</p>{notes}
<h2>Utility and spend over time</h2>
<p>A sealed-bid mechanism decides at the close, so it is a single point at the end.</p>
<div class="plots">{_image(_over_time(comparison, "Utility"), "Utility over time")}
{_image(_over_time(comparison, "Spend"), "Spend over time")}</div>
<h2>Prices against bids</h2>
<p>Each dot is a winner. Its height above the line is what it was paid beyond its bid.</p>
<div class="plots small">{"".join(prices)}</div>
{sweep}
{PAGE_END}"""


def _over_time(comparison: Comparison, quantity: str) -> Figure:
    trace = comparison.trace
    label, moment_of = _clock(trace)
    figure, axes = chart(label, f"{quantity} ({trace.settings.currency})", _WIDE_IN)
    end = moment_of(len(trace.first_offers) - 1, trace.offers[-1])
    for outcome in comparison.outcomes:
        steps = [win.payment or 0 for win in outcome.paid]
        if quantity == "Utility":
            steps = list(map(sub, outcome.added_values, steps))
        totals = _in_currency(trace, list(accumulate(steps, initial=0)))
        name = outcome.mechanism
        if MECHANISMS[name].sealed:
            axes.plot(end, totals[-1], "D", color=colour_of(name), label=name, clip_on=False)
        else:
            when = [0, *(moment_of(win.place, win.offer) for win in outcome.paid)]
            x, y = [*_thinned(when), end], [*_thinned(totals), totals[-1]]
            axes.step(x, y, where="post", color=colour_of(name), label=name)
    if quantity == "Utility":
        bound = _in_currency(trace, [comparison.ceiling.upper_bound])[0]
        axes.axhline(bound, color=colour_of("ceiling"), linestyle=":", label="ceiling")
    add_legend(figure)
    return figure


def _prices(comparison: Comparison, outcome: Outcome) -> Figure:
    trace = comparison.trace
    figure, axes = chart("Bid", "Payment", _SQUARE_IN)
    bids = _in_currency(trace, [win.offer.bid.amount for win in outcome.paid])
    paid = _in_currency(trace, [win.payment or 0 for win in outcome.paid])
    colour = colour_of(outcome.mechanism)
    axes.scatter(_thinned(bids), _thinned(paid), s=14, alpha=0.7, linewidths=0, color=colour)
    axes.axline((0, 0), slope=1, color=colour_of("ceiling"), linewidth=0.8)
    # One scale for all mechanisms, so that the plots can be read against each other.
    everyone = [win for other in comparison.outcomes for win in other.paid]
    widest = max([1, *(win.offer.bid.amount for win in everyone)])
    highest = max([1, *(win.payment or 0 for win in everyone)])
    right, top = _in_currency(trace, [widest, highest])
    axes.set(xlim=(0, 1.05 * right), ylim=(0, 1.05 * top), title=outcome.mechanism)
    return figure


def _sweep(comparison: Comparison) -> Figure:
    trace, best = comparison.trace, comparison.best_observe
    figure, axes = chart("observe", f"Utility ({trace.settings.currency})", _WIDE_IN)
    observes = list(comparison.sweep)
    utilities = _in_currency(trace, list(comparison.sweep.values()))
    colour = colour_of(SWEPT_MECHANISM)
    axes.plot(observes, utilities, color=colour, label=SWEPT_MECHANISM)
    axes.plot(best, utilities[observes.index(best)], "o", color=colour, label=f"best: {best}")
    add_legend(figure)
    return figure


def _clock(trace: Trace) -> tuple[str, Callable[[int, Offer], float]]:
    """Hours where every arrival has a time. One that has none stands at 0 ms."""
    first_ms = trace.offers[0].time_ms
    if 0 < first_ms < trace.offers[-1].time_ms:
        return "Hours since the first arrival", lambda _, at: (at.time_ms - first_ms) / HOUR_MS
    return "Arrivals", lambda place, _: place + 1


def _in_currency(trace: Trace, minor_amounts: Sequence[int]) -> list[float]:
    return [amount / 10**trace.settings.decimals for amount in minor_amounts]


def _thinned(points: Sequence[float]) -> Sequence[float]:
    return points[:: 1 + len(points) // _POINTS_MAX]


def _image(figure: Figure, description: str) -> str:
    svg = BytesIO()
    # With a fixed salt and no date, the same comparison gives the same page.
    with rc_context({"svg.hashsalt": "streamauction"}):
        figure.savefig(svg, format="svg", metadata={"Date": None})
    source = f"data:image/svg+xml;base64,{b64encode(svg.getvalue()).decode()}"
    return f'<img alt="{escape(description)}" src="{source}">'
