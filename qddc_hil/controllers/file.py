"""The controller file: JSON with the law, its certificate and every assumption behind it."""

from __future__ import annotations

import hashlib
import json
import math
import os
from collections.abc import Mapping
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np

from qddc_hil.arrays import channel_names, checked, checked_flag, finite, per_channel
from qddc_hil.controllers.certificates.certificate import Certificate
from qddc_hil.controllers.certificates.family import FamilyTracking
from qddc_hil.controllers.certificates.one_step import OneStep
from qddc_hil.controllers.certificates.response import Response
from qddc_hil.controllers.certificates.tracking import Tracking
from qddc_hil.controllers.controller import Controller
from qddc_hil.controllers.laws.drives import Drives
from qddc_hil.controllers.laws.feed import Feed
from qddc_hil.controllers.request import Request
from qddc_hil.controllers.setup import Setup, SizedSetup
from qddc_hil.data.channels.channel_json import (
    actuator_from_json,
    actuator_to_json,
    sensor_from_json,
    sensor_to_json,
)
from qddc_hil.data.channels.quantizer import densities
from qddc_hil.data.plants.assumptions import Assumptions, Premises, Prior, Structure
from qddc_hil.data.tables.text import named, read_json
from qddc_hil.errors import InputError
from qddc_hil.files import write_file
from qddc_hil.plain import plain

FORMAT = "qddc-controller"
KINDS: list[type[Certificate]] = [OneStep, Response, Tracking, FamilyTracking]
# A certificate on a family has this version if its law may have drives or feed-forward.
_WITH_DRIVES = 4
_SINCE_THEN = "undo", "ramps"


def save_controller(controller: Controller, path: str | os.PathLike[str]) -> None:
    """Write ``controller`` to ``path``. An existing file is replaced whole or not at all.

    Parameters
    ----------
    controller : Controller
        What to write, with its certificate.
    path : path-like
        The JSON file. Missing folders are made.

    Raises
    ------
    InputError
        If the file cannot be written.

    Examples
    --------
    >>> import qddc_hil as qddc
    >>> controller = qddc.synthesize(([[1.5]], [[1.0]]), rho=0.5)
    >>> qddc.save_controller(controller, "controller.json")
    """
    target = Path(path)
    fields = controller_to_json(controller)
    lines = [f"  {json.dumps(key)}: {_layout(value)}" for key, value in fields.items()]
    target.parent.mkdir(parents=True, exist_ok=True)
    write_file(target, ("{\n" + ",\n".join(lines) + "\n}\n").encode())


def load_controller(path: str | os.PathLike[str]) -> Controller:
    """Read a controller file. One that was edited after its proof is refused.

    Parameters
    ----------
    path : path-like
        A file that ``save_controller`` wrote.

    Returns
    -------
    Controller
        With the claims that the file states; ``verify`` proves them again.

    Raises
    ------
    InputError
        If the file is unreadable, edited, or of a newer version.

    Examples
    --------
    >>> import qddc_hil as qddc
    >>> controller = qddc.synthesize(([[1.5]], [[1.0]]), rho=0.5)
    >>> qddc.save_controller(controller, "controller.json")
    >>> qddc.load_controller("controller.json").rate == controller.rate
    True
    """
    fields = read_json(Path(path))
    with named(path):
        return controller_from_json(fields)


def controller_to_json(controller: Controller) -> dict[str, Any]:
    """Return the file's fields, as strict JSON values in which null stands for no limit."""
    setup = controller.setup
    fields: dict[str, Any] = plain(
        {
            "format": FORMAT,
            "version": version_of(controller),
            "kind": controller.certificate.KIND,
            "K": controller.K,
            "rho": controller.rho,
            **asdict(controller.certificate),
            **controller.certificate.distances(controller.layout, setup)._asdict(),
            "levels": [quantizer.levels for quantizer in controller.quantizers],
            **controller.law.to_json(),
            "unaided": controller.unaided,
            "request": None if controller.request is None else asdict(controller.request),
            "setup": {
                **vars(setup),
                "sensors": [sensor_to_json(sensor) for sensor in setup.sensors],
                "actuators": [actuator_to_json(actuator) for actuator in setup.actuators],
                "gauges": [sensor_to_json(sensor) for sensor in setup.gauges],
            },
            "assumptions": asdict(controller.assumptions),
        }
    )
    if fields["version"] == _WITH_DRIVES:
        feed = controller.feed and controller.feed.to_json()
        fields |= plain({"drives": controller.drives.to_json(), "feed": feed})
    else:
        del fields["setup"]["gauges"]
        for key in _SINCE_THEN if fields["request"] else ():
            del fields["request"][key]
    return {**fields, "checksum": _checksum(fields)}


def version_of(controller: Controller) -> int:
    """Return the version of the controller's file."""
    version, undoes = controller.certificate.VERSION, getattr(controller.request, "undo", False)
    later = version == FamilyTracking.VERSION and (undoes or controller.drives or controller.feed)
    return _WITH_DRIVES if later else version


def controller_from_json(fields: Any) -> Controller:
    """Return the controller that ``controller_to_json`` wrote, if nothing has been changed."""
    controller = claimed_controller(fields)
    if not is_intact(fields):
        raise InputError(
            "the controller was edited after it was proven, so its certificate does not apply. "
            "Synthesize again, or give `qddc verify` a file with only your K and rho"
        )
    return controller


def is_intact(fields: Mapping[str, Any]) -> bool:
    """Whether the checksum matches. It guards against edits and damage, not against forgery."""
    body = {key: value for key, value in fields.items() if key != "checksum"}
    return bool(fields.get("checksum") == _checksum(body))


def claimed_controller(fields: Any) -> Controller:
    """Return what a file claims, checked for form only."""
    if not isinstance(fields, Mapping) or fields.get("format") != FORMAT:
        raise InputError(f'this is not a controller file: it lacks "format": "{FORMAT}"')
    version, kind = fields.get("version"), fields.get("kind", OneStep.KIND)
    own = FamilyTracking.VERSION if version == _WITH_DRIVES else version
    found = [each for each in KINDS if (kind, own) == (each.KIND, each.VERSION)]
    if not found:
        known = ", ".join(f"{each.KIND} (version {each.VERSION})" for each in KINDS)
        known += f", {FamilyTracking.KIND} (version {_WITH_DRIVES})"
        raise InputError(
            f"the controller has format version {version!r} and a certificate of kind {kind!r}, "
            f"and this release reads {known}; a newer qddc-hil may read it"
        )
    try:
        return _controller(fields, found[0])
    except KeyError as error:
        raise InputError(f"the controller lacks the key {error}") from None
    except InputError:
        raise
    except (TypeError, ValueError, AttributeError, OverflowError) as error:
        raise InputError(f"the controller holds a value of the wrong kind: {error}") from None


def _controller(fields: Mapping[str, Any], kind: type[Certificate]) -> Controller:
    assumptions = _assumptions(fields["assumptions"])
    n, m = len(assumptions.states), len(assumptions.inputs)
    setup = _setup(fields["setup"], n, m)
    if issubclass(kind, Tracking) != bool(assumptions.structure):
        raise InputError("the controller's certificate is not of the kind that its plant needs")
    drives, feed = Drives(), None
    if fields["version"] == _WITH_DRIVES:
        drives = Drives.from_json(fields["drives"], setup)
        feed = None if fields["feed"] is None else Feed.from_json(fields["feed"], n)
    moved = replace(assumptions, inputs=drives.names(assumptions.inputs))
    m = len(moved.inputs)
    rho = densities(fields["rho"], m)
    law = kind.LAW(fields["K"], rho, drives.loop(setup), moved).from_json(fields)
    request, unaided = fields.get("request"), fields.get("unaided")
    return Controller(
        K=checked("K", fields["K"], (m, law.layout.size)),
        rho=rho,
        certificate=kind.from_json(fields, law.layout, m),
        shaping=law.shaping,
        setup=setup,
        assumptions=assumptions,
        request=None if request is None else Request(**request),
        unaided=None if unaided is None else checked("unaided", unaided, (n,)),
        levels=law.levels,
        drives=drives,
        feed=feed,
    )


def _setup(fields: Mapping[str, Any], n: int, m: int) -> SizedSetup:
    return Setup(
        sensors=[sensor_from_json(sensor) for sensor in fields["sensors"]],
        actuators=[actuator_from_json(actuator) for actuator in fields["actuators"]],
        setpoint=checked("setpoint", fields["setpoint"]),
        operating_input=checked("operating_input", fields["operating_input"]),
        operating_range=fields["operating_range"],
        state_limits=[
            (_limit(low, -math.inf), _limit(high, math.inf)) for low, high in fields["state_limits"]
        ],
        delay=checked_flag("delay", fields["delay"]),
        latency=finite("latency", fields["latency"]),
        probe=fields["probe"],
        gauges=[sensor_from_json(sensor) for sensor in fields.get("gauges", ())],
    ).sized(n, m)


def _assumptions(fields: Mapping[str, Any]) -> Assumptions:
    states = channel_names("states", fields["states"], "x", len(fields["states"]))
    priors = [
        Prior(p["row"], p["column"], _limit(p["low"], -math.inf), _limit(p["high"], math.inf))
        for p in fields["priors"]
    ]
    logged, exceedance = fields.get("logged"), fields.get("exceedance")
    return Assumptions(
        states=states,
        inputs=channel_names("inputs", fields["inputs"], "u", len(fields["inputs"])),
        noise=per_channel("noise", fields["noise"], len(states), nonnegative=True),
        digest=str(fields["digest"]),
        samples=int(fields["samples"]),
        noise_estimated=checked_flag("noise_estimated", fields["noise_estimated"]),
        offset=checked_flag("offset", fields["offset"]),
        priors=tuple(priors),
        dt=None if fields["dt"] is None else finite("dt", fields["dt"]),
        reading=dict(fields["reading"]),
        notes=tuple(map(str, fields["notes"])),
        logged=None if logged is None else checked("logged", logged, (len(states), 2)),
        exceedance=None if exceedance is None else finite("exceedance", exceedance),
        structure=None if fields.get("structure") is None else _structure(fields["structure"]),
    )


def _structure(fields: Mapping[str, Any]) -> Structure:
    given = Premises(stride=fields["stride"], orders=fields["orders"])
    C = checked("filter", fields["filter"], (None,))
    if given.stride is None or given.orders is None or C[:1].tolist() != [1.0]:
        raise InputError("a structure needs a stride, orders, and a filter that begins with 1")
    if np.abs(np.roots(C)).max(initial=0.0) >= 1:
        raise InputError("a structure's filter must have its roots inside the unit circle")
    slope, stated = (checked_flag(name, fields[name]) for name in ("slope", "stated"))
    return Structure(given.stride, given.orders, tuple(C.tolist()), slope, stated)


def _limit(value: Any, absent: float) -> float:
    return absent if value is None else finite("a limit", value)


def _checksum(fields: Mapping[str, Any]) -> str:
    # Reading every number as a float makes 1 and 1.0 alike, as other JSON tools have them.
    values = json.loads(json.dumps(fields), parse_int=lambda text: float(text) + 0.0)
    text = json.dumps(values, sort_keys=True)
    return f"sha256:{hashlib.sha256(text.encode()).hexdigest()}"


def _layout(value: Any) -> str:
    """One line per key of an object, so that matrices stay on one line."""
    if not isinstance(value, dict) or not value:
        return json.dumps(value, ensure_ascii=False)
    lines = [f"    {json.dumps(k)}: {json.dumps(v, ensure_ascii=False)}" for k, v in value.items()]
    return "{\n" + ",\n".join(lines) + "\n  }"
