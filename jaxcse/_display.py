"""The short summaries that results show in a notebook. All text is escaped here, and only here."""

from collections.abc import Iterable, Mapping, Sequence
from html import escape
from itertools import islice

MOST_ROWS = 10

# The classes keep a notebook from typesetting a name that has dollar signs.
_FRAME = '<div class="jaxcse tex2jax_ignore mathjax_ignore"><p><b>{}</b></p>{}</div>'


def summary(
    title: str,
    facts: Mapping[str, object],
    headings: Sequence[str] = (),
    rows: Iterable[Sequence[object]] = (),
) -> str:
    """HTML: a title, the facts that are not None, and the first rows of a table."""
    known = (
        _row(_cell("th", name), _cell("td", fact))
        for name, fact in facts.items()
        if fact is not None
    )
    tables, rows = ["".join(known)], iter(rows)
    if shown := [_row(*(_cell("td", x) for x in row)) for row in islice(rows, MOST_ROWS)]:
        if rest := sum(1 for _ in rows):
            shown.append(_row(_cell("td", f"And {rest} more", len(headings))))
        tables.append(_row(*(_cell("th", heading) for heading in headings)) + "".join(shown))
    return _FRAME.format(escape(title), "".join(f"<table>{t}</table>" for t in tables if t))


def _row(*cells: str) -> str:
    return f"<tr>{''.join(cells)}</tr>"


def _cell(tag: str, content: object, columns: int = 1) -> str:
    text = f"{content:.4g}" if isinstance(content, float | complex) else str(content)
    span = f' colspan="{columns}"' * (columns > 1)
    return f'<{tag}{span} style="text-align: left">{escape(text)}</{tag}>'
