"""What ``qddc tune`` writes and prints."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import qddc_hil as qddc
from qddc_hil.cli.output import Outcome
from qddc_hil.cli.pages import beside, drawn, write_refused_run
from qddc_hil.errors import Refusal

if TYPE_CHECKING:
    from qddc_hil.runtime.scenario.scenario import Scenario
    from qddc_hil.tuning.pid_loop import PidLoop
    from qddc_hil.tuning.result import Tuning

# These are null after a refusal.
_KEYS = (
    "accuracy",
    "expected",
    "range",
    "reach",
    "margins",
    "setpoint",
    "rate",
    "stride",
    "period",
    "orders",
    "ramp",
    "disturbances",
    "pid",
    "given",
)
# The keys of a tuning that a signal stopped.
NO_TUNING: dict[str, Any] = {
    **dict.fromkeys((*_KEYS, "path", "report")),
    "glitches": [],
    "stretches": [],
}


def tuning_outcome(
    tuning: Tuning | None,
    target: Path,
    units: Mapping[str, str],
    refusal: Refusal | None = None,
    failure: str = "",
    rig: Scenario | None = None,
    happened: str = "",
) -> Outcome:
    """Write the page, and the controller unless it was refused or met a ``failure`` on its rig.

    ``happened`` is what went wrong in its run there, if anything did.
    """
    from qddc_hil.controllers.shown.text import labelled, wrapped
    from qddc_hil.report.pages.tuning_page import write_tuning_page
    from qddc_hil.report.tuning_words import plain_lines
    from qddc_hil.report.wording import counted, printable
    from qddc_hil.runtime.steep import too_steep

    found = None if tuning is None else tuning.found
    fields: dict[str, Any] = {
        "certified": found is not None and not failure,
        **dict.fromkeys(_KEYS),
    }
    warnings = list(found.warnings) if found else []
    if found is not None and rig is not None and (schedule := rig.schedule()) is not None:
        warnings += too_steep(schedule, found, rig.dt)
    if tuning is not None and found is not None:
        fields |= _figures(tuning)
        if failure:
            blocks = ["The data gave this certificate, but the run on the rig did not keep it."]
        elif happened:
            blocks = ["The data gave this certificate, and the run on the rig ended under it."]
        elif warnings:
            blocks = [f"Certified, but with {counted(len(warnings), 'warning')}:"]
        else:
            blocks = ["Certified."]
    else:
        assert refusal is not None
        fields |= {"reason": str(refusal), "refusal": refusal.kind}
        blocks = [f"No certificate ({refusal.kind}): {refusal}"]
    blocks += [f"WARNING: {it}" for it in warnings]
    lines = plain_lines(tuning, units) if tuning else []
    path = target if fields["certified"] else None
    if found is not None and path is not None:
        qddc.save_controller(found, path)
        lines += [("Next", _next_step(path, rig)), ("Controller", str(path))]
    report = None
    if tuning is not None:
        name = rig.name if rig else ""
        write = partial(
            write_tuning_page, tuning, units=units, name=name, failure=failure, happened=happened
        )
        report = drawn("report", beside(target), write)
    elif rig is not None and refusal is not None:
        report = drawn("report", beside(target), partial(write_refused_run, refusal, rig))
    if report is not None:
        lines.append(("Report", str(report)))
    table = labelled([(label, printable(text)) for label, text in lines])
    pid_text = []
    if tuning is not None and fields["certified"] and len(tuning.evidence.series.outputs) == 1:
        fields |= _pid_fields(tuning)
        pid_text = _pid_blocks(tuning, units)
        if tuning.pid_request.name and tuning.pid is not None:
            warnings += tuning.pid.warnings
    fields["stretches"] = tuning.rough if tuning else []
    fields |= {"glitches": tuning.glitches if tuning else [], "path": path, "report": report}
    text = "\n\n".join([*(wrapped(printable(each)) for each in blocks), table, *pid_text])
    failed = not fields["certified"] or "reason" in fields
    return Outcome({**fields, "warnings": warnings}, text.rstrip(), int(failed))


def _next_step(path: Path, rig: Scenario | None) -> str:
    run = f"`qddc run SCENARIO --controller {path}` runs it under the monitor"
    export = f"`qddc export {path} -o DIR` writes it as C"
    if rig is not None and rig.wiring() is not None:
        sketch = f"`qddc export SCENARIO --controller {path} --sketch -o DIR`"
        return f"{run}. {sketch} writes a sketch that runs the rig with no host, and {export}"
    if rig is not None:
        return f"{run}, and {export}"
    return f"try a small step on the rig first. {export}. With --scenario here too, {run}"


def _figures(tuning: Tuning) -> dict[str, Any]:
    c, facts = tuning.controller, tuning.plant_facts
    return {
        "accuracy": c.accuracy,
        "expected": tuning.expected,
        "range": c.region,
        "setpoint": c.setup.setpoint,
        "rate": c.rate,
        "stride": c.tracking_law.structure.stride,
        "period": c.assumptions.dt,
        "orders": c.tracking_law.structure.orders,
        "reach": tuning.reach,
        "margins": vars(tuning.margins),
        "ramp": {"lag": tuning.ramp.lag, "steepest": tuning.ramp.steepest},
        "disturbances": [
            {key: getattr(each, key) for key in ("name", "fed", "gain", "error", "unmeasured")}
            for each in tuning.disturbances
        ],
        "settling": tuning.settling,
        "overshoot": tuning.overshoot,
        "statistical": c.assumptions.statistical,
        "noise_estimated": c.assumptions.noise_estimated,
        "plant": vars(facts),
    }


def _pid_fields(tuning: Tuning) -> dict[str, Any]:
    """Return the keys on the PIDs. Lacking one that was asked for is a failure, with a reason."""
    request, pid, given = tuning.pid_request, tuning.pid, tuning.given
    fields: dict[str, Any] = {"load": tuning.load, "load_error": tuning.load_error}
    if pid is not None:
        fields["pid"] = _judged(pid) | {"target": request.name, "text": pid.text}
        fields["pid"] |= {"settings": pid.settings, "warnings": pid.warnings}
    if given is not None:
        fields["given"] = _judged(given) | {"diagnosis": tuning.diagnosis}
    if (request.name and pid is None) or (request.given and given is None):
        fields |= {"reason": tuning.no_pid, "refusal": "no-gain"}
    return fields


def _judged(loop: PidLoop) -> dict[str, Any]:
    names = "kp ki kd filter period stable expected settling overshoot load_error"
    margins = {"margins": vars(loop.margins), "best_margins": vars(loop.best_margins)}
    return {name: getattr(loop, name) for name in names.split()} | margins


def _pid_blocks(tuning: Tuning, units: Mapping[str, str]) -> list[str]:
    """Return the PID's paragraphs. What is to be pasted is neither wrapped nor indented."""
    from qddc_hil.controllers.shown.text import aligned, wrapped
    from qddc_hil.report import pid_words
    from qddc_hil.report.wording import printable

    blocks = [wrapped(printable(line)) for line in pid_words.introduction(tuning)]
    if tuning.pid is not None:
        blocks.append(tuning.pid.text)
        blocks += [wrapped(printable(f"WARNING: {it}")) for it in tuning.pid.warnings]
    if laws := pid_words.contenders(tuning):
        rows = pid_words.comparison(tuning, laws, units)
        blocks.append(aligned([list(map(printable, row)) for row in rows]))
    blocks += [wrapped(printable(it)) for it in pid_words.conclusions(tuning)]
    return list(filter(None, blocks))
