"""How large objects show themselves: in one line at a prompt, and as a table in HTML."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from html import escape
from typing import Any


class Brief:
    """Shows a few facts instead of every field. A dataclass must also say ``repr=False``."""

    def _facts(self) -> dict[str, object]:
        """Return the facts by their labels. One that is None or empty text is left out."""
        raise NotImplementedError

    def _shown(self) -> list[tuple[str, str]]:
        return [(label, str(it)) for label, it in self._facts().items() if it not in (None, "")]

    def _title(self) -> str:
        return type(self).__name__

    def __repr__(self) -> str:
        return f"<{self._title()}: {'; '.join(map(' '.join, self._shown()))}>"

    def _repr_html_(self) -> str:
        return html_table([self._title(), ""], self._shown())


def channel_facts(source: Any) -> dict[str, object]:
    """Return the facts on anything that has ``states``, ``inputs`` and a period ``dt``."""
    names = {"states": ", ".join(source.states), "inputs": ", ".join(source.inputs)}
    return {**names, "period": source.dt and f"{source.dt:g} s"}


def html_table(head: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """Return a table with every cell escaped. The first cell of each row is its heading."""
    lines = ["".join(f'<th scope="col">{escape(cell)}</th>' for cell in head)] if head else []
    for first, *rest in rows:
        cells = "".join(f"<td>{escape(cell)}</td>" for cell in rest)
        lines.append(f'<th scope="row">{escape(first)}</th>{cells}')
    body = "\n".join(f"<tr>{line}</tr>" for line in lines)
    return f'<div class="scroll"><table>\n{body}\n</table></div>'
