"""The tables that a notebook shows."""

import html
import re
from collections.abc import Iterable, Mapping, Sequence

_STYLE = 'style="text-align:left;vertical-align:top"'
_LONGEST_LINE, _KEPT_ENDS = 240, 110
_LONG_WORD = re.compile(r"\S{40}")  # a browser breaks lines only at spaces


def html_table(titles: Sequence[str], rows: Iterable[Sequence[Sequence[str]]], note: str = "") -> str:
    """Each cell is a list of lines. All text is escaped."""
    head = f"<thead>{_row([[title] for title in titles], 'th')}</thead>" if titles else ""
    table = f"<table>{head}<tbody>{''.join(_row(cells, 'td') for cells in rows)}</tbody></table>"
    # Without these classes, MathJax would typeset whatever stands between two dollar signs in a name.
    return (
        f'<div class="tex2jax_ignore mathjax_ignore">{table}{f"<p>{_text(note)}</p>" if note else ""}</div>'
    )


def html_summary(facts: Mapping[str, str]) -> str:
    """One row for each fact."""
    return html_table([], [[[title], [text]] for title, text in facts.items()])


def _row(cells: Iterable[Sequence[str]], tag: str) -> str:
    return f"<tr>{''.join(_cell(lines, tag) for lines in cells)}</tr>"


def _cell(lines: Sequence[str], tag: str) -> str:
    bullet = "• " if len(lines) > 1 else ""  # or a line that wraps would run into the next
    return f"<{tag} {_STYLE}>{'<br>'.join(bullet + _text(line) for line in lines)}</{tag}>"


def _text(line: str) -> str:
    # Cut the middle, since a line ends with its reason or its advice.
    short = line if len(line) <= _LONGEST_LINE else f"{line[:_KEPT_ENDS]} ... {line[-_KEPT_ENDS:]}"
    return html.escape(_LONG_WORD.sub("\\g<0>\N{ZERO WIDTH SPACE}", short))
