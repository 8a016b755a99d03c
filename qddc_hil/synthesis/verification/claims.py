"""Check what a controller says of itself, beyond the inequality that ``verify`` proves."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from qddc_hil.arrays import checked
from qddc_hil.controllers.controller import Controller
from qddc_hil.controllers.file import is_intact
from qddc_hil.controllers.request import METHODS
from qddc_hil.data.plants.assumptions import Assumptions
from qddc_hil.errors import InputError, Refusal
from qddc_hil.synthesis.kernel.one_step.error_budget import Budget
from qddc_hil.synthesis.kernel.one_step.gain import Gain
from qddc_hil.synthesis.rate.given_gain import prove_rate
from qddc_hil.synthesis.stop import Stop

# Another machine's or release's arithmetic gives the same formula to within this share, which is
# well inside the padding of gamma and the level.
_ROUNDING = 1e-6
# Another run of the LPs gives the same rate, or the same share of gamma, to within this.
_SOLVER = 1e-4


def false_claim(name: str, said: object, true: object, gain: Gain | None = None) -> Refusal:
    """Return the refusal of one claim."""
    said, true = (np.asarray(value).tolist() for value in (said, true))
    message = f"{name} is claimed as {said}, but what can be proven is {true}."
    return Refusal("false-claim", message, gain)


def check_intact(file: Mapping[str, Any] | None, gain: Gain | None = None) -> None:
    """Refuse a file that was edited."""
    if file is not None and not is_intact(file):
        raise Refusal(
            "false-claim",
            "the file was edited after it was proven: its checksum does not match. Synthesize "
            "again, or have a gain judged afresh from a file with only K and rho.",
            gain,
        )


def check_strength(claimed: Controller, gain: Gain | None = None) -> None:
    """Refuse a bound that does not contract, or whose region misses the operating range."""
    if not claimed.certificate.closes:
        raise Refusal("false-claim", "the claims are too weak to be a certificate.", gain)
    span = claimed.setup.operating_range
    if (claimed.region < span * (1 - _ROUNDING)).any():
        raise false_claim("the operating range", span, claimed.region, gain)


def check_description(
    claimed: Controller,
    file: Mapping[str, Any] | None,
    found: Assumptions,
    gain: Gain | None = None,
) -> None:
    """Check every claim that needs no proof: the table, the labels and the account of the data."""
    if file is not None:
        _check_table(claimed, file, gain)
    if claimed.rate_lower > claimed.rate + _SOLVER:
        raise false_claim("rate_lower", claimed.rate_lower, f"at most {claimed.rate}", gain)
    modes = claimed.certificate.modes
    if claimed.mode not in modes:
        raise false_claim("mode", claimed.mode, " or ".join(modes), gain)
    methods = METHODS if claimed.mode in ("ss", "ess") else ("exact",)
    if claimed.method not in methods:
        raise false_claim("method", claimed.method, " or ".join(methods), gain)
    _check_account(claimed.assumptions, found, gain)


def check_analysis(claimed: Controller, budget: Budget, gain: Gain, stop: Stop) -> None:
    """Check ``rate_lower`` and ``sources``, which hold only on the controller's own plant set."""
    if claimed.rate_lower > gain.rate_lower + _SOLVER:
        sharp = prove_rate(budget.closed, budget.rho, claimed.K, claimed.v, claimed.T, stop=stop)
        if claimed.rate_lower > sharp.rate + _SOLVER:
            raise false_claim("rate_lower", claimed.rate_lower, f"at most {sharp.rate}", gain)
    errors = budget.errors(claimed.norm.W, claimed.K)
    shares = np.array([share.sum(axis=1) for share in errors.values()])  # sources × rows
    totals = shares.sum(axis=0)
    said = np.array([claimed.sources.get(name, 0.0) for name in errors])
    slack = _SOLVER * claimed.gamma
    # A design evens out its rows, so any row that ties for the worst may be the one described.
    worst = totals >= totals.max() - slack
    covered = (said[:, None] >= shares - slack).all(axis=0)
    known = claimed.sources.keys() <= errors.keys()
    if not (known and (worst & covered).any() and said.sum() <= claimed.gamma + slack):
        true = dict(zip(errors, shares[:, totals.argmax()].tolist(), strict=True))
        raise false_claim("sources", dict(claimed.sources), true, gain)


def _check_table(claimed: Controller, file: Mapping[str, Any], gain: Gain | None) -> None:
    """The file may promise less than its bound gives, but no more."""
    levels = [quantizer.levels for quantizer in claimed.quantizers]
    if file.get("levels", levels) != levels:
        raise false_claim("levels", file["levels"], levels, gain)
    for name in ("region", "excursion", "accuracy"):
        true, entries = getattr(claimed, name), file.get(name)
        if not isinstance(entries, list):
            raise InputError(f"the controller's {name} must be a list, with one entry per state")
        limits = [np.inf if entry is None else entry for entry in entries]
        said = checked(name, limits, true.shape, allow_inf=True)
        if name == "region":
            holds = said <= true * (1 + _ROUNDING)
        else:
            holds = said >= true * (1 - _ROUNDING)
        if not holds.all():
            raise false_claim(name, said, true, gain)


def _check_account(stated: Assumptions, found: Assumptions, gain: Gain | None) -> None:
    noted = any(note.startswith("the noise bound is an estimate") for note in stated.notes)
    if not stated.noise_estimated and (noted or stated.exceedance is not None):
        message = "noise_estimated is claimed as false, but the file describes an estimate."
        raise Refusal("false-claim", message, gain)
    if stated.digest != found.digest:
        return
    if stated.samples != found.samples:
        raise false_claim("samples", stated.samples, found.samples, gain)
    # No estimate from N samples is passed less often than once in N + 1 steps, in each state.
    least = min(len(stated.states) / (found.samples + 1), 1.0)
    if stated.exceedance is not None and stated.exceedance < least * (1 - _ROUNDING):
        raise false_claim("exceedance", stated.exceedance, f"at least {least}", gain)
    if stated.logged is None:
        return
    if found.logged is None or not np.allclose(stated.logged, found.logged, _ROUNDING, 0):
        raise false_claim("the logged range", stated.logged, found.logged, gain)
