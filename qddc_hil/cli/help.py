"""How ``--help`` is laid out: options in groups, values in words, and an example."""

from __future__ import annotations

import re
from typing import Any

from typer.core import TyperCommand, TyperGroup

from qddc_hil.options import worded_for

_COMMANDS = {
    "Start here": "new tune demo",
    "Design, step by step": "collect synth verify min-rho sweep",
    "Run and look back": "run replay report",
    "Boards": "export probe device",
}
# An option that is in no group is listed first, under "Options".
_GROUPS = {
    "The data": "model states outputs inputs disturbances resolution saturation delay span "
    "before step",
    "The plant": "noise offset prior stride orders duty",
    "The loop": "scenario limits bits levels dead-zone setpoint operating-input range "
    "state-limits loop-delay",
    "The design": "rho rhos speed undo ramps mode method rate gap time-limit executor",
    "PID gains": "for pid pid-period",
    "Reading an unusual file": "time dt jitter change-only encoding decimal date-order",
    "Output": "output report json help",
}
# A scenario describes the whole loop, so these are refused beside one.
_LOOP_FLAGS = {f"--{name}" for name in _GROUPS["The loop"].split()} - {"--scenario", "--loop-delay"}
# These commands give some of the same names another meaning.
_OWN_GROUPS = {
    "device": {
        "The device": "kind address clock speed",
        "Faults of the link": "loss duplication corruption delay reboots seed",
    },
    "probe": {"The link": "baud topic ca-file"},
}
_VALUES = {
    "FILE": "controller ca-file output data",
    "N": "seed baud pings",
    "CHANCE": "loss duplication corruption reboots",
    "SECONDS": "delay",
    "FACTOR": "speed",
}
_LOG = "log.csv --states angle,speed --inputs volts"
_EXAMPLES = {
    "new": ["", "oven"],
    "tune": [
        "log.csv --outputs temp --inputs power --limits 0:100",
        "heattest.txt --for klipper --pid 22.2,1.08,114",
        "oven.toml",
    ],
    "demo": ["--seed 2"],
    "collect": ["servo.toml -o data.csv"],
    "synth": [
        f"{_LOG} --rho 0.8 --noise auto",
        "data.csv --scenario servo.toml -o controller.json",
    ],
    "verify": ["controller.json data.csv"],
    "min-rho": [f"{_LOG} --noise auto"],
    "sweep": ["data.csv --rhos 0.4,0.6,0.8 -o rates.png"],
    "run": ["servo.toml -o runs/first", "servo.toml --controller controller.json"],
    "replay": ["runs/first"],
    "report": ["runs/first -o first.html"],
    "export": ["controller.json -o c_code", "--firmware uno -o sketch"],
    "probe": ["", "/dev/ttyACM0"],
    "device": ["servo.toml --loss 0.01"],
}
# What typer writes for a value that has no name: its type, or its choices, in angle brackets.
_TYPE = re.compile(r"<([^>]*)>")
# A longer option has its text on the next line.
_WIDEST_NAME = 24


class Command(TyperCommand):
    """A command and its help. Typer keeps the types of its context and formatter private."""

    def invoke(self, ctx: Any) -> Any:
        """Run the command, with every message worded for its flags."""
        flags = frozenset(flag for parameter in self.params for flag in parameter.opts)
        scenario = ctx.params.get("scenario") is not None
        if scenario:
            flags -= _LOOP_FLAGS
        with worded_for(flags=flags, scenario=scenario, tuning=self.name == "tune"):
            return super().invoke(ctx)

    def collect_usage_pieces(self, ctx: Any) -> list[str]:
        pieces = ["[OPTIONS]"]
        for each in self.params:
            if each.param_type_name == "argument":
                shown = _argument(each) if each.required else f"[{_argument(each)}]"
                pieces.append(shown if each.nargs == 1 else f"{shown}...")
        return pieces

    def format_options(self, ctx: Any, formatter: Any) -> None:
        name = self.name or ""
        _write_examples(formatter, [f"{name} {words}" for words in _EXAMPLES[name]])
        groups = _OWN_GROUPS.get(name, {}) | _GROUPS
        sections: dict[str, list[tuple[str, str]]] = {
            title: [] for title in ("Arguments", "Options", *groups)
        }
        for parameter in self.get_params(ctx):
            if (record := parameter.get_help_record(ctx)) is None:
                continue
            if parameter.param_type_name == "argument":
                sections["Arguments"].append((_argument(parameter), getattr(parameter, "help", "")))
                continue
            option = max(parameter.opts, key=len).lstrip("-")
            sections[_holding(groups, option, "Options")].append(_in_words(option, *record))
        for title, rows in sections.items():
            if rows:
                with formatter.section(title):
                    formatter.write_dl(rows, col_max=_WIDEST_NAME)


class Commands(TyperGroup):
    """The help of ``qddc`` itself."""

    def format_commands(self, ctx: Any, formatter: Any) -> None:
        for title, names in _COMMANDS.items():
            rows = [
                (f"{name:7}", self.commands[name].get_short_help_str(200)) for name in names.split()
            ]
            with formatter.section(title):
                formatter.write_dl(rows)
        _write_examples(formatter, [f"tune {_EXAMPLES['tune'][0]}", "tune --help"])


def _write_examples(formatter: Any, lines: list[str]) -> None:
    with formatter.section("Examples" if len(lines) > 1 else "Example"):
        for line in lines:
            formatter.write(f"  qddc {line}".rstrip() + "\n")


def _argument(parameter: Any) -> str:
    return str(parameter.metavar or parameter.name.upper())


def _holding(table: dict[str, str], name: str, otherwise: str) -> str:
    return next((key for key, names in table.items() if name in names.split()), otherwise)


def _in_words(option: str, usage: str, text: str) -> tuple[str, str]:
    value = _holding(_VALUES, option, option.upper())
    usage = _TYPE.sub(lambda match: match[1] if "|" in match[1] else value, usage)
    return usage, re.sub(r"\s*\[x>=0\]", "", text).replace("  [", " [")
