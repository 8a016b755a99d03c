"""How a message names an option: by its Python keyword, its scenario key or its flag.

Call ``option`` when the message is made, and never at import: the answer depends on who will read
it. For the same reason, no code may recognize a message by such words.
"""

from __future__ import annotations

import json
import math
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, TypeVar

Result = TypeVar("Result")


class Spelling(NamedTuple):
    """One option in Python, the table that has it as a key, and a command that has its flag."""

    python: str
    table: str = ""
    command: str = "synth"


# A keyword stands alone where the message comes from the very call that takes it.
OPTIONS = {
    "states": Spelling("states={}"),
    "inputs": Spelling("inputs={}"),
    "time": Spelling("time={}"),
    "dt": Spelling("dt={}"),
    "jitter": Spelling("jitter={}"),
    "decimal": Spelling("decimal={}"),
    "date_order": Spelling("date_order={}"),
    "change_only": Spelling("change_only={}"),
    "span": Spelling("read_data(span={})"),
    "before": Spelling("read_data(before={})"),
    "step": Spelling("read_data(step={})"),
    "stride": Spelling("read_data(stride={})"),
    "delay": Spelling("read_data(delay={})"),
    "saturation": Spelling("read_data(saturation={})"),
    "resolution": Spelling("read_data(resolution={})", "[[state]]"),
    "model": Spelling("read_model(path={})"),
    "noise": Spelling("noise={}", "[controller]"),
    "offset": Spelling("offset={}", "[controller]"),
    "rho": Spelling("rho={}", "[controller]"),
    "mode": Spelling("mode={}", "[controller]"),
    "rate": Spelling("rate={}", "[controller]"),
    "orders": Spelling("tune(orders={})", command="tune"),
    "disturbances": Spelling("tune(disturbances={})", command="tune"),
    "undo": Spelling("tune(undo={})", "[tune]", "tune"),
    "ramps": Spelling("tune(ramps={})", "[tune]", "tune"),
    "duty": Spelling("tune(duty={})", command="tune"),
    "target": Spelling("tune(target={})", command="tune"),
    "pid": Spelling("tune(pid={})", command="tune"),
    "pid_period": Spelling("tune(pid_period={})", command="tune"),
    "setpoint": Spelling("Setup(setpoint={})", "[[state]]"),
    "operating_range": Spelling("Setup(operating_range={})", "[[state]]"),
    "limits": Spelling("Actuator(low={1}, high={2})", "[[input]]"),
    "bits": Spelling("Actuator(bits={})", "[[input]]"),
    "levels": Spelling("Actuator(levels={})", "[[input]]"),
    "dead_zone": Spelling("Actuator(dead_zone={})", "[[input]]"),
    "data": Spelling("data={}", command="run"),
    "firmware": Spelling("export_firmware(board={})", command="export"),
    "baud": Spelling("SerialLink(baud={})", command="probe"),
}
_OTHER_FLAGS = {"operating_range": "--range", "target": "--for"}
_READ_BY_TUNE = "inputs time dt decimal date_order change_only span before step delay saturation"
# What differs for a controller with integral action. ``tune`` reads its logs itself.
WHEN_TUNING = {
    name: Spelling(f"{keyword}={{}}", table, "tune")
    for name, keyword, table in (
        *((name, name, "") for name in _READ_BY_TUNE.split()),
        ("states", "outputs", ""),
        ("resolution", "resolution", "[[output]]"),
        ("stride", "stride", "[tune]"),
        ("orders", "orders", "[tune]"),
        ("noise", "noise", "[tune]"),
        ("rho", "rho", "[tune]"),
        ("setpoint", "setpoint", "[[output]]"),
        ("operating_range", "range", "[[output]]"),
        ("limits", "limits", "[[input]]"),
        ("bits", "bits", "[[input]]"),
    )
}


@dataclass(frozen=True)
class Reader:
    """Who reads the messages.

    ``flags`` are those that the running command would accept, or None in Python. ``scenario`` is
    whether one describes the loop, and ``tuning`` whether the controller has integral action.
    """

    flags: frozenset[str] | None = None
    scenario: bool = False
    tuning: bool = False


_IN_PYTHON = Reader()
_READER = ContextVar("reader", default=_IN_PYTHON)


def reader() -> Reader:
    """Return who reads the messages that are made now."""
    return _READER.get()


@contextmanager
def worded_for(**changes: Any) -> Iterator[None]:
    """Change these fields of the ``Reader`` within a block."""
    token = _READER.set(replace(reader(), **changes))
    try:
        yield
    finally:
        _READER.reset(token)


def with_reader(function: Callable[..., Result]) -> Callable[..., Result]:
    """Return ``function`` bound to the present reader, for another thread or process."""
    return partial(_call_for, reader(), function)


def _call_for(who: Reader, function: Callable[..., Result], *arguments: Any) -> Result:
    with worded_for(**vars(who)):
        return function(*arguments)


def either(*, command: str, python: str) -> str:
    """Return the words for the command line or for Python, where more than an option differs."""
    return python if reader().flags is None else command


def option(name: str, value: Any = None, digits: int = 6) -> str:
    """Name an option, with ``value`` if there is one, as the reader would type it.

    A list has a value for each channel, and a tuple is a pair (low, high). A flag of another
    command than the running one comes with that command.
    """
    who, spelling = reader(), _spelling(name)
    if hasattr(value, "tolist"):
        value = value.tolist()
    if takes_flag(name):
        return _as_flag(_flag(name), value, digits)
    if who.scenario and spelling.table:
        setting = "" if value is None else f" = {_literal(value, digits, json.dumps)}"
        return f"{name}{setting} under {spelling.table}"
    if who.flags is not None:
        return f"`qddc {spelling.command} {_as_flag(_flag(name), value, digits)}`"
    if who.scenario and spelling.command == "tune" and "(" not in spelling.python:
        return _as_python(f"tune({spelling.python})", value, digits)
    return _as_python(spelling.python, value, digits)


def option_or_key(name: str, pattern: str, value: Any = None, digits: int = 6) -> str:
    """Name an option. A flag goes into ``pattern``, which points to a scenario's key as well."""
    named = option(name, value, digits)
    return pattern.format(named) if takes_flag(name) else named


def without_options(text: str) -> str:
    """Return ``text`` less the options that it names with no value, alike for every reader."""
    return re.sub(r"`[^`]*`|--[\w-]+|\w+\(\w+=\.\.\.\)|\w+=True|\w+ under \[+\w+\]+", "", text)


def takes_flag(name: str) -> bool:
    """Say whether the reader is running a command that would accept this option's flag."""
    return _flag(name) in (reader().flags or ())


def _spelling(name: str) -> Spelling:
    return WHEN_TUNING[name] if reader().tuning and name in WHEN_TUNING else OPTIONS[name]


def _flag(name: str) -> str:
    # `qddc verify` calls the columns states, whichever kind of controller it is given.
    if name == "states" and reader().tuning and "--states" not in (reader().flags or ()):
        return "--outputs"
    return _OTHER_FLAGS.get(name, f"--{name.replace('_', '-')}")


def _as_flag(flag: str, value: Any, digits: int) -> str:
    if value is None or value is True:
        return flag
    if value is False:
        return f"--no-{flag.removeprefix('--')}"
    return f"{flag} {_argument(value, digits)}"


def _argument(value: Any, digits: int) -> str:
    if isinstance(value, list | tuple):
        separator = "," if isinstance(value, list) else ":"
        return separator.join(_argument(each, digits) for each in value)
    if isinstance(value, float):
        return f"{value:.{digits}g}" if math.isfinite(value) else ""
    return str(value)


def _as_python(template: str, value: Any, digits: int) -> str:
    if value is None and "(" not in template:
        return f"`{template.removesuffix('={}')}`"
    if value is None:
        return template.format("...", "...", "...")
    ends = value if isinstance(value, tuple) else ()
    literals = [_literal(each, digits, repr) for each in (value, *ends)]
    return template.format(*literals, "...", "...")


def _literal(value: Any, digits: int, otherwise: Callable[[Any], str]) -> str:
    """Write a value in Python or in TOML, whose other types ``otherwise`` writes."""
    if isinstance(value, list | tuple):
        listed = ", ".join(_literal(each, digits, otherwise) for each in value)
        return f"({listed})" if isinstance(value, tuple) and otherwise is repr else f"[{listed}]"
    if isinstance(value, float) and math.isinf(value) and otherwise is repr:
        return "math.inf" if value > 0 else "-math.inf"
    if isinstance(value, float):
        return f"{value:.{digits}g}"
    return json.dumps(value, ensure_ascii=False) if isinstance(value, str) else otherwise(value)
