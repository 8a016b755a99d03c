"""A controller's guard as C99."""

from __future__ import annotations

import textwrap
from collections.abc import Sequence
from dataclasses import astuple, replace
from typing import Any

from qddc_hil.controllers.controller import Controller
from qddc_hil.controllers.guard.design import rules_for
from qddc_hil.firmware.sketch import source

_PARTS = ("arithmetic", "observer", "answer", "load", "change", "watch")


def guard_source(c: Controller, per_code: Sequence[float], tables: str) -> str:
    """Return the rules, any further ``tables`` that only the guard needs, and its code.

    The law tells the guard each setpoint as a number, of which ``per_code`` make one code.
    """
    rows = []
    for rules, numbers in zip(rules_for(c), per_code, strict=True):
        change = replace(rules.change, move=min(round(rules.change.move * numbers), 0xFFFF))
        parts = astuple(replace(rules, change=change))
        lines = [line for part in parts for line in textwrap.wrap(f"{_braced(part)},", 88)]
        rows.append("    {\n" + "".join(f"        {line}\n" for line in lines) + "    },\n")
    code = "\n".join(source(f"standalone/guard/{name}.c") for name in _PARTS)
    return (
        f"#if QDDC_GUARD\n{source('standalone/guard/rules.c')}\n"
        f"static const guard_rules rules[QDDC_SENSORS] = {{\n{''.join(rows)}}};\n{tables}\n"
        f"{code}#endif\n"
    )


def _braced(value: Any) -> str:
    return f"{{{', '.join(map(_braced, value))}}}" if isinstance(value, tuple) else str(int(value))
