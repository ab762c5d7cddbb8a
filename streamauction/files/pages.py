"""The frame and the tables of an HTML page that stands alone."""

from collections.abc import Iterable, Sequence
from html import escape

from streamauction.printable import printable

_LOADS_NOTHING = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1b1b1b; background: #fff;
       max-width: 70rem; margin: 2rem auto; padding: 0 1rem }
h1 { font-size: 1.4rem; overflow-wrap: anywhere } h2 { font-size: 1.15rem; margin: 2rem 0 0 }
p { margin: .4rem 0; color: #444 }
.scroll { overflow-x: auto; margin-bottom: 1rem }
table { border-collapse: collapse; width: 100%; font-variant-numeric: tabular-nums }
th, td { padding: .35rem .7rem; border-bottom: 1px solid #ddd; white-space: nowrap;
         text-align: right }
.word { text-align: left }
"""
PAGE_END = "</body></html>\n"


def page_start(title: str, style: str = "", policy: str = _LOADS_NOTHING) -> str:
    """Up to and with the heading. The title is plain text."""
    title = escape(printable(title))
    return f"""<!doctype html>
<html lang="en"><head><meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
      content="{policy}">
<title>{title}</title><style>{_STYLE}{style}</style></head><body>
<h1>{title}</h1>"""


def html_table(titles: Sequence[str], rows: Iterable[Sequence[str]], word_columns: int) -> str:
    """The cells are plain text. The first columns are words, and the others figures."""

    def row(tag: str, cells: Sequence[str]) -> str:
        openings = [f'<{tag} class="word">'] * word_columns
        openings += [f"<{tag}>"] * (len(cells) - word_columns)
        pairs = zip(openings, cells, strict=True)
        return f"<tr>{''.join(f'{opening}{escape(cell)}</{tag}>' for opening, cell in pairs)}</tr>"

    body = "\n".join([row("th", titles), *(row("td", cells) for cells in rows)])
    return f'<div class="scroll"><table>{body}</table></div>'
