"""What is shown of a law with integral action that is proven on a family of process models."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from qddc_hil.controllers.certificates.family import FamilyTracking
from qddc_hil.controllers.shown import shortcomings
from qddc_hil.controllers.shown.shown import Lines, named
from qddc_hil.controllers.shown.tracking import ShownTracking
from qddc_hil.digits import at_least, at_most

# A worst case of this share of the logged span, each way, covers all of it.
_TELLS_LITTLE = 0.5


class ShownFamily(ShownTracking):
    """Its setpoints may go past its proven range, as far as its reach."""

    certificate: FamilyTracking

    def describe(self) -> Lines:
        lines, drives, feed = super().describe(), self.law.drives, self.law.feed
        for drive in drives.each:
            if drive.mapped:
                points = zip(drive.knots.tolist(), drive.values.T.tolist(), strict=True)
                table = "; ".join(
                    f"{at:.4g} gives {' and '.join(f'{it:.4g}' for it in inputs)}"
                    for at, inputs in points
                )
                text = f"the law moves a drive, which the input follows in straight lines: {table}"
                lines.append((f"Drive {drive.name}", text))
        if feed is not None and (feed.feeds_ramps or any(feed.fed)):
            fed = [name for name, it in zip(feed.disturbances, feed.fed, strict=True) if it]
            signals = " and ".join(["a ramp of the setpoint"] * feed.feeds_ramps + fed)
            text = (
                f"of {signals}. It depends on no reading, so the loop stays stable. It may take an "
                "input to a limit even within the range, and the accuracy holds once it has ended"
            )
            lines.append(("Feed-forward", text))
        return lines

    def _estimates(self) -> str:
        estimated = "those plants and the noise" if self.given.noise_estimated else "those plants"
        return (
            "a STATISTICAL claim. The loop is proven for every plant that the log cannot rule out, "
            f"but {estimated} are estimated from the log, for a rig that behaves as it did then"
        )

    def _plant(self) -> str:
        family = self.certificate.family
        counts = " and ".join(str(len(row)) for row in family.members)
        parts = [f"every mixture of {counts} process models"]
        inputs = zip(self.given.inputs, family.gains, family.slack, strict=True)
        for name, (low, high), slack in inputs:
            if high > 1.01 * low:
                parts.append(f"{at_most(low, 2)} to {at_least(high, 3)} times the gain of {name}")
            if slack:
                parts.append(f"{name} acting up to {at_least(slack, 3)} off")
        return ", with ".join(parts)

    def _data(self) -> str:
        return f"from {self.given.samples} samples"

    def _of_noise(self) -> str:
        scatter = named(self.given.states, self.certificate.scatter)
        return f"{super()._of_noise()}. A mean of readings is off by up to {scatter}"

    def _of_promise(self) -> Iterator[str]:
        if self.given.logged is None:
            return
        yield from self.certificate.cautions
        states = zip(self.given.states, self.promise.accuracy, self.given.logged, strict=True)
        for name, accuracy, (low, high) in states:
            if accuracy > _TELLS_LITTLE * (high - low):
                yield (
                    f"The worst case is too wide to tell anything: ±{at_most(accuracy, 3)} for "
                    f"{name}, whose whole log goes from {low:.4g} to {high:.4g}. The loop is still "
                    "proven stable. Go by the expected error, and watch its first run."
                )
        spans = np.abs(self.certificate.reach - self.setup.setpoint[:, None]).min(axis=1)
        yield from shortcomings.setpoints_beyond_data(self.law, spans)
