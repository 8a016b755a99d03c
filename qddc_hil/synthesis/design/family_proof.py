"""A law that the kernel has proven on the hulls of a family, and its certificate."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from qddc_hil.arrays import Array, checked
from qddc_hil.controllers.certificates.family import FamilyTracking
from qddc_hil.data.plants.process_model import ProcessFamily
from qddc_hil.synthesis.kernel.hull.hulls import hulls_of, sampled_rows, weighting
from qddc_hil.synthesis.kernel.hull.proof import HullProof, Unseen, hull_claims
from qddc_hil.synthesis.kernel.one_step.bound import PADDING
from qddc_hil.synthesis.kernel.response.tracking import Hardware


@dataclass(frozen=True, eq=False)
class Candidate:
    """A gain and its ``shaping``, for a law with this ``stride`` and these ``orders``."""

    K: Array
    shaping: float
    stride: int
    orders: tuple[int, int]


@dataclass(frozen=True, eq=False)
class Terms:
    """How a family becomes hulls, and the bounds on their ``noise`` and on what is ``unseen``."""

    pace: Array
    parts: int
    noise: Array
    unseen: Unseen


@dataclass(frozen=True, eq=False)
class Proven:
    """A candidate's ``proofs`` on ``family``, one for each hull."""

    family: ProcessFamily
    law: Candidate
    terms: Terms
    proofs: Sequence[HullProof]

    @classmethod
    def of(cls, family: ProcessFamily, hardware: Hardware, law: Candidate, terms: Terms) -> Proven:
        """Put ``law`` through the kernel. Raises ``NoProof``."""
        setpoint, K = hardware.setup.setpoint, law.K
        hulls = hulls_of(family, setpoint, law.stride, terms.pace, terms.parts, terms.noise)
        with np.errstate(all="ignore"):
            # The highest gains are the likeliest to fail, so they come first.
            proofs = [
                HullProof(it, hardware, K, law.orders, law.shaping, terms.unseen)
                for it in hulls[::-1]
            ]
        return cls(family, law, terms, proofs)

    def certificate(self, span: Array, reach: Array, rate: float, padding: float) -> FamilyTracking:
        """Return all the claims, for a range of ``span``. Raises ``NoProof``."""
        family, law, terms = self.family, self.law, self.terms
        claims = hull_claims(self.proofs, span, rate, padding)
        setpoint = self.proofs[0].hardware.setup.setpoint
        best = [[each] for each in family.best]
        rows, orders = sampled_rows(best, law.stride, setpoint, family.resting_input(setpoint))
        return FamilyTracking(
            **claims,
            rate_lower=min(1 - law.shaping, rate),
            level=max(float((np.ptp(reach, axis=1) / 2 / claims["accuracy"]).min()), 1.0),
            arithmetic=checked("arithmetic", terms.unseen.arithmetic),
            mode="response",
            method="exact",
            center=checked("center", np.vstack(rows)),
            center_orders=orders,
            family=family,
            pace=checked("pace", terms.pace),
            parts=terms.parts,
            scatter=checked("scatter", terms.unseen.scatter),
            reach=reach,
        )

    @property
    def mu(self) -> float:
        """The largest gain around a hull."""
        return max(proof.mu for proof in self.proofs)


def from_stated(family: ProcessFamily, noise: Array, stride: int, pace: Array) -> Array:
    """Return the bound on each row's w in a hull, given that on the ``noise`` in one step."""
    rows = zip(family.members, pace.tolist(), strict=True)
    gains = [max(np.abs(weighting(it, stride, speed)).sum() for it in row) for row, speed in rows]
    return np.asarray(noise * gains * (1 + PADDING))
