"""What every HTML page has: its verdict first, no script, and nothing to fetch."""

from __future__ import annotations

import os
from collections.abc import Iterable, Iterator, Sequence
from html import escape
from importlib.resources import files
from pathlib import Path

from qddc_hil.controllers.controller import Controller
from qddc_hil.display import html_table
from qddc_hil.errors import InputError
from qddc_hil.files import cannot_write, write_file
from qddc_hil.report.wording import Headline, Units, counted, with_unit

_GENERATOR = '<meta name="generator" content="qddc-hil">'
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_MOST_ROWS = 60


def check_replaceable(path: Path) -> None:
    """Raise ``InputError`` unless ``path`` is free, or holds one of our pages."""
    if path.is_dir():
        raise InputError(f"{path} is a folder, and a report is a file")
    if path.is_file() and path.stat().st_size:
        with path.open("rb") as file:
            if _GENERATOR.encode() not in file.read(512):
                raise InputError(f"{path} exists and is not a report, so it is not overwritten")


def write_page(
    path: str | os.PathLike[str],
    verdict: Headline,
    warnings: Sequence[str],
    subject: str,
    sections: Iterable[tuple[str, Iterable[str]]],
) -> None:
    """Write a page on ``subject``. A section is a title and its HTML; an empty one is dropped."""
    target = Path(path)
    check_replaceable(target)
    joined = [(title, "\n".join(parts)) for title, parts in sections]
    body = "\n".join(f"<section><h2>{title}</h2>\n{it}</section>" for title, it in joined if it)
    lines = [paragraph(verdict.happened, "lead")] if verdict.happened else []
    lines += [paragraph(f"Warning: {sentence}", "warn") for sentence in warnings]
    lines += [paragraph(line) for line in f"{verdict.detail.rstrip('.')}.".splitlines() if line]
    head = "\n".join([*lines, paragraph(subject, "aside")])
    page = f"""<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
{_GENERATOR}
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="{_POLICY}">
<title>{escape(f"{verdict.title}: {subject}")}</title>
<style>{files(__package__).joinpath("report.css").read_text("utf-8")}</style>
</head>
<body>
<header class="{verdict.tone}">
<h1>{escape(verdict.title)}</h1>
{head}
</header>
{body}
</body>
</html>
"""
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise cannot_write(target, error) from None
    write_file(target, page.encode("utf-8", errors="replace"))


def design_verdict(controller: Controller | None, reason: str) -> Headline:
    """Return the verdict on a design. The ``reason`` is why it has no ``controller``."""
    if controller is None:
        return Headline("bad", "No certificate", reason or "The design was refused")
    detail = "A proof, under the assumptions below"
    if controller.assumptions.statistical:
        detail = "A statistical claim, not a proof: it rests on estimates from the data"
    if count := len(controller.warnings):
        return Headline("mixed", f"Certified, with {counted(count, 'warning')}", detail)
    return Headline("good", "Certified", detail)


def certificate(law: Controller, units: Units) -> Iterator[str]:
    """Yield the whole certificate: the promise, all that it assumes, and the gain."""
    head, *rows = law.shown.state_table()
    yield html_table(head, ([with_unit(name, units), *rest] for name, *rest in rows))
    meaning = law.shown.DISTANCES
    yield paragraph(f"{meaning} That holds only under the assumptions below.", "aside")
    yield listing(law.shown.facts())
    yield gain(law)


def gain(law: Controller) -> str:
    """Return K as a table."""
    (_, *columns), *rows = law.shown.gain_table()
    return html_table([f"K in {law.shown.FORMULA}", *columns], rows)


def paragraph(text: str, kind: str = "plain") -> str:
    """Return ``text`` as a paragraph of the class ``kind``."""
    return f'<p class="{kind}">{escape(text)}</p>'


def listing(pairs: Iterable[tuple[str, str]]) -> str:
    """Return labelled lines. On a phone, each label goes above its text."""
    entries = (f"<dt>{escape(label)}</dt><dd>{escape(text)}</dd>" for label, text in pairs)
    return f"<dl>{''.join(entries)}</dl>"


def folded(summary: str, content: str) -> str:
    """Return the HTML ``content``, hidden until ``summary`` is clicked."""
    return f"<details><summary>{escape(summary)}</summary>{content}</details>"


def cut(rows: list[list[str]]) -> list[list[str]]:
    """Keep the start and the end of a long table, and count the rest."""
    half = _MOST_ROWS // 2
    if len(rows) <= _MOST_ROWS:
        return rows
    gap = [""] * (len(rows[0]) - 1) + [f"{len(rows) - 2 * half:,} more are in the record"]
    return [*rows[:half], gap, *rows[-half:]]
