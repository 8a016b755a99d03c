"""What every benchmark shares: its result, where its figures go, and its command line."""

from __future__ import annotations

import argparse
import json
import os
import re
import sys
from collections.abc import Callable
from concurrent.futures import Executor
from contextlib import AbstractContextManager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from qddc_hil.synthesis.executors import executor_for

ROOT = Path(__file__).resolve().parent.parent
PAGE = ROOT / "docs" / "benchmarks.md"
SCRATCH = ROOT / "out" / "benchmarks"


@dataclass(frozen=True)
class Result:
    """The raw numbers, and the method and tables that go into the docs."""

    data: dict[str, Any]
    markdown: str


def figure_path(name: str, quick: bool) -> Path:
    """Where to save a plot. The page links to it as ``figures/NAME``."""
    folder = SCRATCH if quick else PAGE.parent / "figures"
    folder.mkdir(parents=True, exist_ok=True)
    return folder / name


def executor() -> AbstractContextManager[Executor]:
    """One local process per core, or what ``QDDC_EXECUTOR`` names."""
    return executor_for(os.environ.get("QDDC_EXECUTOR"))


def table(header: list[str], rows: list[list[Any]]) -> str:
    """A Markdown table."""
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def main(measure: Callable[[bool], Result]) -> None:
    """Run one benchmark. A full run replaces its section of the page."""
    module = sys.modules[measure.__module__]
    name = Path(str(module.__file__)).stem
    parser = argparse.ArgumentParser(description=module.__doc__)
    parser.add_argument("--quick", action="store_true", help="a small run; the docs stay as is")
    quick = parser.parse_args().quick
    result = measure(quick)
    SCRATCH.mkdir(parents=True, exist_ok=True)
    (SCRATCH / f"{name}.json").write_text(json.dumps(result.data, indent=1, default=float))
    print(result.markdown)
    if not quick:
        start, end = f"<!-- {name} -->", f"<!-- /{name} -->"
        section = f"{start}\n{result.markdown.strip()}\n{end}"
        page, found = re.subn(
            f"{start}.*{end}", lambda _: section, PAGE.read_text("utf-8"), flags=re.DOTALL
        )
        PAGE.write_text(page if found else f"{page}\n{section}\n", "utf-8")
