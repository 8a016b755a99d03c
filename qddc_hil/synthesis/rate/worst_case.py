"""A quick search for a gain's worst cases. It gives cuts, never a proof."""

from __future__ import annotations

import numpy as np

from qddc_hil.synthesis.kernel.one_step.candidate import Candidate
from qddc_hil.synthesis.kernel.one_step.cases import Cases

_KEPT = 10  # cases per row


def hard_cases(candidate: Candidate, known: Cases | None, rng: np.random.Generator) -> Cases:
    """Return the worst cases found with no LP, from ``known`` ones and from random signs."""
    cases = scattered(candidate, 2 * _KEPT, rng)
    if known is not None:
        cases += candidate.worsen(known.row, known.theta, known.kappa)
    cases = candidate.worst(cases, 2 * _KEPT)
    return candidate.worst(cases + _ascend(candidate, cases, exact=False), _KEPT)


def harder_cases(
    candidate: Candidate, cases: Cases, rng: np.random.Generator, rounds: int = 2
) -> Cases:
    """Return worse cases yet, alternating the LP in θ with the best signs for that θ."""
    moving = cases
    for _ in range(rounds):
        moved = _ascend(candidate, moving, exact=True)
        cases = candidate.worst(cases + moved, _KEPT)
        moving = candidate.worst(moved[(moved.aim != moving.aim).any(axis=1)], _KEPT // 2)
        moving += _shaken(candidate, cases, rng)
        if not len(moving):
            break
    return cases


def _ascend(candidate: Candidate, cases: Cases, *, exact: bool) -> Cases:
    """Move each θ as far as it goes for its signs, by LP if ``exact``; then choose signs."""
    aims = candidate.directions(cases.alpha, cases.kappa)
    rows = candidate.rows
    theta = rows.supports(cases.row, aims)[1] if exact else rows.guesses(cases.row, aims)
    return candidate.worsen(cases.row, theta, cases.kappa)


def _shaken(candidate: Candidate, cases: Cases, rng: np.random.Generator) -> Cases:
    """Return the cases with those signs flipped that mostly hold themselves up.

    θ leans toward each αⱼ, so ascent stops at nearly any signs. On an ellipsoid, entry j
    leans by rⱼ²/‖r‖, where r are the entries' radii.
    """
    n, radius = candidate.rows.n, candidate.rows.radius[cases.row] ** 2
    radius = radius[:, :n] @ candidate.X**2 + radius[:, n:] @ candidate.S**2
    lean = radius / np.sqrt(radius.sum(axis=1, keepdims=True) + 1e-300)
    lean *= rng.exponential(size=lean.shape)
    alpha = np.copysign(1.0, candidate.entries(cases.theta, cases.kappa) - cases.alpha * lean)
    kappa = np.copysign(1.0, cases.theta[:, n:] * (alpha @ candidate.S.T))
    moved = (alpha != cases.alpha).any(axis=1)
    return Cases(cases.row, cases.theta, alpha, kappa, candidate.directions(alpha, kappa))[moved]


def scattered(candidate: Candidate, count: int, rng: np.random.Generator) -> Cases:
    """Return ``count`` cases per row, whose signs are drawn where they are in doubt."""
    rows = candidate.rows
    row = np.repeat(np.arange(rows.n), count)
    shake = rows.radius[row] * rng.standard_normal((len(row), rows.n + rows.m))
    kappa = np.copysign(1.0, rng.standard_normal((len(row), rows.m)))
    signs = candidate.worsen(row, rows.center[row] + shake, kappa)
    return candidate.worsen(row, rows.guesses(row, signs.aim), signs.kappa)
