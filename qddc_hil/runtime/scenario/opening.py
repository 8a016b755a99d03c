"""Open a scenario's file, and then its rig."""

from __future__ import annotations

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from pydantic import ValidationError

from qddc_hil.data.tables.text import PathLike
from qddc_hil.drivers.rig import Rig
from qddc_hil.errors import InputError
from qddc_hil.runtime.scenario.rig_section import open_device_rig
from qddc_hil.runtime.scenario.scenario import VERSION, Scenario, SimSection
from qddc_hil.runtime.toml_file import explain, read_toml
from qddc_hil.sim.shaft import CountingRig


def load_scenario(path: PathLike) -> Scenario:
    """Read and check a scenario file. Without a ``name``, it takes that of the file.

    Parameters
    ----------
    path : path-like
        A TOML file.

    Returns
    -------
    Scenario
        With one attribute per top-level key.

    Raises
    ------
    InputError
        If the file is unreadable, has a mistake, or is of a newer version.

    Examples
    --------
    >>> import qddc_hil as qddc
    >>> qddc.load_scenario("scenarios/servo.toml").dt
    0.05
    """
    document = {"name": Path(path).stem.strip()[:80], **read_toml(path)}
    version = document.get("version")
    if type(version) is int and version > VERSION:
        raise InputError(
            f"{path} is a scenario of version {version}, and this qddc-hil reads up to version "
            f"{VERSION}: upgrade it"
        )
    for table in (document.get("rig"), document.get("remote")):
        if isinstance(table, dict) and isinstance(table.get("ca_file"), str):
            table["ca_file"] = str(Path(path).parent / Path(table["ca_file"]).expanduser())
    try:
        return Scenario.model_validate(document)
    except ValidationError as failure:
        raise InputError(f"{path}: {explain(failure, Scenario, document)}") from None


@contextmanager
def open_rig(scenario: Scenario) -> Iterator[Rig]:
    """Open the scenario's rig, with any virtual device that it needs. Leaving makes it safe.

    Parameters
    ----------
    scenario : Scenario
        From ``load_scenario``.

    Yields
    ------
    Rig
        The open rig.

    Raises
    ------
    DeviceError
        If the device cannot be reached.

    Examples
    --------
    >>> import qddc_hil as qddc
    >>> with qddc.open_rig(qddc.load_scenario("scenarios/servo.toml")) as rig:
    ...     rig.info.states
    ('angle', 'speed')
    """
    info = scenario.rig_info()
    rig: Rig
    # Windows has no pty to put a virtual device behind.
    no_pty = sys.platform == "win32" and scenario.rig.kind == "serial" and scenario.simulated
    if isinstance(scenario.rig, SimSection) or (no_pty and info.delay):
        extreme = scenario.plant is not None and scenario.plant.extreme
        sensed = (*scenario.sensed, *scenario.disturbance)
        plant, wires = scenario.build_plant(), [each.wire() for each in sensed]
        rig = CountingRig(plant, info, wires, extreme=extreme, seed=scenario.seed)
    else:
        limits = np.array([state.trips for state in scenario.sensed])
        rig = open_device_rig(scenario.rig, info, scenario.build_plant, limits, scenario.wiring())
    with rig:
        yield rig
