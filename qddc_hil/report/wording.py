"""A run's verdict and channel labels, worded the same in every plot and page."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Literal, NamedTuple

from qddc_hil.controllers.shown.shown import Shown
from qddc_hil.runtime.steps import Phase

if TYPE_CHECKING:
    from qddc_hil.controllers.controller import Controller
    from qddc_hil.runtime.records.record import Record

# Each channel's unit, by its name.
Units = Mapping[str, str]

# These events carry numbers for plots, and are not listed for people.
DATA_EVENTS = ("plants", "health", "setpoint", "experiment", "board")

# This stands before the certificate of a run that ended with none.
NOT_KEPT = "This is what the last controller claimed. The run did not end under it."


class Headline(NamedTuple):
    """How a run ended: a ``tone`` to colour it by, a few words, and the sentence behind them.

    ``happened`` is what went wrong on the way, and is told before that sentence.
    """

    tone: Literal["good", "mixed", "bad"]
    title: str
    detail: str
    happened: str = ""


def headline(record: Record) -> Headline:
    """Return the verdict on a run."""
    summary = record.summary
    violations, uncertified = summary["violations"], summary["uncertified_steps"]
    detail = f"{counted(summary['steps'], 'step')}, {counted(violations, 'violation')}"
    if uncertified:
        detail += f", {counted(uncertified, 'step')} with no valid certificate"
        if only_at_first(record):
            detail += ", all while the loop first settled"
    if record.controllers and record.controllers[-1].shown.statistical:
        detail += "; the certificate is a statistical claim, not a proof"
    elif summary["noise_estimated"]:
        detail += "; the noise bound is an estimate from the data"
    if excesses := summary["excesses"]:
        detail += f"; {excess_text(excesses, words_of(record.controllers))}"
    reason, happened = summary["reason"].rstrip("."), summary["happened"]
    if not summary["certified"]:
        title = "Not certified" if summary["complete"] else "Incomplete run"
        counts = [detail] if summary["rates"] else []
        sentences = filter(None, [reason, stop_text(record), *counts])
        return Headline("bad", title, ". ".join(sentences), happened)
    title = "Certified"
    if reason:
        title, detail = "Certified, but stopped early", f"{reason}; {detail}"
    elif violations:
        title = "Certified at the end, after a violation"
    elif happened:
        title = "Certified at the end, but not throughout"
    if warnings := last_warnings(record):
        title += f", with {counted(len(warnings), 'warning')}"
    return Headline("good" if title == "Certified" else "mixed", title, detail, happened)


def stop_text(record: Record) -> str:
    """Say when a run stopped its rig early; empty if it did not."""
    if record.steps["phase"][-1:].tolist() != [Phase.SAFE]:
        return ""
    return f"The run stopped at {record.t[-1]:.6g} s, and told the rig to go safe"


def only_at_first(record: Record) -> bool:
    """Say whether a run got a certificate, and never lost it."""
    certified = record.steps["certified"]
    return bool(certified.any() and certified[certified.argmax() :].all())


def words_of(controllers: Sequence[Controller]) -> type[Shown]:
    """Return the words for a run of these controllers. One that deployed none has the plainest."""
    return type(controllers[-1].shown) if controllers else Shown


def last_warnings(record: Record) -> list[str]:
    """Return the warnings on the certificate of a run's last controller."""
    return list(record.controllers[-1].warnings) if record.controllers else []


def run_warnings(record: Record) -> list[str]:
    """Return what happened in a run, if anything did, and then its ``last_warnings``."""
    return [*filter(None, [record.summary["happened"]]), *last_warnings(record)]


def excess_text(count: int, words: type[Shown]) -> str:
    """Say how many steps broke the certificate in a way that is allowed for."""
    noun, deed = words.EXCESS
    return f"{counted(count, noun)} {deed}"


def counted(count: int, noun: str) -> str:
    """Return, for example, "no swaps", "1 swap" or "1,200 swaps"."""
    if count == 1:
        return f"1 {noun}"
    return f"{count:,} {noun}s" if count else f"no {noun}s"


def label(record: Record, channel: str) -> str:
    """Return a channel's name, with its unit if the record has one."""
    return with_unit(channel, record.settings.get("units", {}))


def with_unit(channel: str, units: Units) -> str:
    """Return, for example, "speed (rpm)", or "speed" if it has no unit."""
    return printable(f"{channel} ({units[channel]})" if units.get(channel) else channel)


def quantity(number: str, channel: str, units: Units) -> str:
    """Return ``number`` with the unit of ``channel`` after it."""
    return printable(f"{number} {units.get(channel) or ''}").rstrip()


def printable(text: str) -> str:
    """Return ``text`` on one line, with no character that could steer a terminal."""
    return "".join(character if character.isprintable() else " " for character in text)
