"""The frame of a report: headings, tables and inline figures."""

import base64
import io
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from html import escape

from matplotlib.axes import Axes
from matplotlib.figure import Figure

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1c2430; background: #fff;
  max-width: 48rem; margin: 2rem auto; padding: 0 1rem }
h2 { margin: 2rem 0 .2rem; font-size: 1.15rem } p { margin: .2rem 0; color: #556070 }
img { width: 100%; max-width: 40rem }
h1 { font-size: 1.5rem; margin-bottom: 0; overflow-wrap: anywhere }
.answer { color: inherit; font-size: 1.05rem; margin: .4rem 0 } .note { margin-top: 1rem }
summary { margin: .6rem 0; cursor: pointer } div { overflow: auto } div.long { max-height: 32rem }
table { border-collapse: collapse; font-variant-numeric: tabular-nums }
td, th { padding: .2rem 1.2rem .2rem 0; text-align: left; border-bottom: 1px solid #e3e7ec }
td { overflow-wrap: anywhere } td:first-child, .figures td { overflow-wrap: normal } .figures td { white-space: nowrap }
@media (max-width: 30rem) { table { font-size: .72rem } td, th { padding-right: .4rem } }
"""
LONG_TABLE_ROWS = 32  # a longer one scrolls in a box of its own


class Page:
    def __init__(self, title: str, subtitle: str = "") -> None:
        self._title, self._parts = title, [f"<h1>{escape(title)}</h1><p>{escape(subtitle)}</p>"]

    def answer(self, heading: str, sentences: Iterable[str]) -> None:
        self._parts.append(f"<h2>{escape(heading)}</h2>")
        self._parts += [f'<p class="answer">{escape(sentence)}</p>' for sentence in sentences]

    def note(self, text: str) -> None:
        self._parts.append(f'<p class="note">{escape(text)}</p>')

    def section(self, heading: str, note: str = "") -> None:
        self._parts.append(f"<h2>{escape(heading)}</h2><p>{escape(note)}</p>")

    def table(self, head: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
        """One with a head holds figures, which are not wrapped."""

        def line(tag: str, values: Sequence[object]) -> str:
            return "<tr>" + "".join(f"<{tag}>{escape('-' if v is None else str(v))}</{tag}>" for v in values) + "</tr>"

        lines = [line("td", row) for row in rows]
        classes = " ".join(["figures"] * bool(head) + ["long"] * (len(lines) > LONG_TABLE_ROWS))
        self._parts.append(f'<div class="{classes}"><table>{line("th", head)}{"".join(lines)}</table></div>')

    @contextmanager
    def folded(self, title: str) -> Iterator[None]:
        self._parts.append(f"<details><summary>{escape(title)}</summary>")
        yield
        self._parts.append("</details>")

    @contextmanager
    def figure(self, x_label: str, y_label: str) -> Iterator[Axes]:
        figure = Figure(figsize=(5.2, 2.9), layout="constrained")
        axes = figure.subplots()
        axes.set(xlabel=x_label, ylabel=y_label)
        axes.grid(alpha=0.25)
        axes.set_axisbelow(True)
        axes.spines[["top", "right"]].set_visible(False)
        yield axes
        if axes.get_legend_handles_labels()[0]:
            for text in figure.legend(loc="outside upper center", ncols=2, frameon=False, fontsize=9).get_texts():
                text.set_parse_math(False)
        image = io.BytesIO()
        figure.savefig(image, format="png", dpi=200)
        data = base64.b64encode(image.getvalue()).decode()
        self._parts.append(
            f'<img alt="{escape(y_label)} against {escape(x_label)}" src="data:image/png;base64,{data}">'
        )

    def html(self) -> str:
        return (
            '<!doctype html><html lang="en"><meta charset="utf-8"><meta name="viewport" content="width=device-width">'
            f"<title>{escape(self._title)}</title><style>{_STYLE}</style>{''.join(self._parts)}</html>\n"
        )
