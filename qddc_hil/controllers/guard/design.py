"""From a controller to the rules of its guard. Sizes are in spans of the input until the end."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from numpy.typing import ArrayLike

from qddc_hil.arrays import Array
from qddc_hil.controllers.certificates.tracking import Tracking
from qddc_hil.controllers.controller import Controller
from qddc_hil.controllers.crossover import crossovers
from qddc_hil.controllers.guard.model import FREQUENCIES, BlockModel
from qddc_hil.controllers.guard.rules import (
    LARGEST,
    LONGEST,
    SPAN,
    AnswerRules,
    ChangeRules,
    LoadRules,
    ModelRules,
    Rules,
    within,
)
from qddc_hil.controllers.guard.scales import Scale, logged_spans, scales_of
from qddc_hil.controllers.kinds import only
from qddc_hil.controllers.setup import limits_of

# A block is at first this many radians of the loop's crossover. It grows until the sensor's noise
# and the model's own error are within these.
_BLOCK, _MOST_NOISE, _MOST_MISFIT, _LONGEST_BLOCK = 0.2, 0.08, 0.2, 8192
# A load may be this large with the input helpless against it, and that large anywhere. Each
# other input may add a load of the third.
_LOAD, _GROSS, _OTHERS = 0.4, 0.72, 0.3
# Friction that the log did not show, and the most that is allowed for in all.
_FRICTION, _MOST_FRICTION = 0.1, 0.32
# What sticks may take this many times the friction of what slides to break away.
_BREAKAWAY = 1.3
# A healthy reading may be this many times as slow to move as the model, and this share of the
# logged span may be lost in a gear's play.
_SLOWER, _BACKLASH = 4.0, 0.004
# A flickering code may hold for this many samples more than usual. A question is urgent if a blind
# plant would reach a limit within that many blocks.
_PAUSE, _HURRY = 40, 70
# A plant has changed once the model is off by these shares of the drive: the first two on top of
# what the family allows, and the third unless the family allows more, up to the last.
_STRONGER, _LIGHTER, _WEAKER, _WEAKEST = 0.4, 0.25, 0.5, 0.625
_SMALL_JUMP = 7  # a sensor's steps, within which its rounding would pass for a change
_QUARTER = 1 << 14  # as a gain


@lru_cache(maxsize=4)
def rules_for(controller: Controller) -> tuple[Rules, ...]:
    """Return the rules of each output of a controller with integral action."""
    controller = controller.core
    outputs, inputs = scales_of(controller)
    designers = (_Designer(controller, j, scale, inputs) for j, scale in enumerate(outputs))
    return tuple(
        Rules(each.model_rules, each.answer_rules(), each.load_rules(), each.change_rules())
        for each in designers
    )


def measured_gains(controller: Controller) -> Array:
    """Return the drive that a unit of each disturbance takes, as outputs × disturbances."""
    if controller.feed is None:
        return np.zeros((len(controller.K), 0))
    units = np.array([each.unit for each in scales_of(controller)[1]])
    weights = [
        np.multiply(it.model.weights, it.model.block / 2**16) for it in rules_for(controller)
    ]
    return np.asarray(weights / units @ controller.feed.steady)


@dataclass(frozen=True, eq=False)
class _Designer:
    controller: Controller
    output: int
    scale: Scale
    inputs: list[Scale]

    @property
    def certificate(self) -> Tracking:
        return only(Tracking, self.controller.certificate)

    @cached_property
    def spans(self) -> Array:
        return np.array([each.unit * each.top for each in self.inputs])

    @cached_property
    def crossover(self) -> float:
        return float(crossovers(self.controller)[self.output])

    @cached_property
    def grain(self) -> float:
        """The sensor's own step, in codes."""
        return max(
            2 * self.controller.setup.sensors[self.output].radius / abs(self.scale.unit), 1.0
        )

    def deviation(self, block: int) -> float:
        """The scatter of a mean over ``block`` samples, in codes."""
        c = self.controller
        peak = self.certificate.scatter_of(c.setup, c.assumptions)[self.output] / abs(
            self.scale.unit
        )
        return float(peak / 3.5 * math.sqrt(c.law.stride / block))

    @cached_property
    def fitted(self) -> tuple[int, BlockModel]:
        """The shortest block that serves, and its model."""
        structure = self.controller.tracking_law.structure
        shortest = self.certificate.shortest_block(structure.stride)
        block = min(max(round(_BLOCK / self.crossover), shortest), _LONGEST_BLOCK)
        tried: list[tuple[float, int, BlockModel]] = []
        while len(tried) < 16 and block <= _LONGEST_BLOCK:
            frequencies = FREQUENCIES / block
            # The guard is given the inputs that acted, so a command's delay is not its model's.
            early = np.exp(1j * frequencies * self.controller.setup.delay)[:, None]
            responses = self.certificate.responses(frequencies, structure)[:, :, self.output]
            model = BlockModel.of(responses * early * self.spans / self.scale.unit)
            noise = model.noise(self.deviation(block), self.grain)
            flaw = max(noise / _MOST_NOISE, model.misfit / _MOST_MISFIT)
            if flaw <= 1:
                return block, model
            tried.append((flaw * block**0.25, block, model))
            block = math.ceil(1.25 * block)
        return min(tried, key=lambda each: each[0])[1:]

    @property
    def model(self) -> BlockModel:
        return self.fitted[1]

    @cached_property
    def noise(self) -> float:
        """How far the sensor takes the load."""
        return self.model.noise(self.deviation(self.fitted[0]), self.grain)

    @cached_property
    def band(self) -> float:
        """The codes between which the smoothed reading of a plant at rest stays."""
        return 2 * self.model.blur(self.deviation(self.fitted[0])) + 1.5 * self.grain

    @cached_property
    def slack(self) -> float:
        """The drive that friction or play may take."""
        slack = self.certificate.slack(self.controller.setup)
        return float(np.abs(self.model.weights) @ (slack / self.spans))

    @cached_property
    def stiffness(self) -> float:
        """The drive that the loop gives for an error of one code."""
        pace = self.crossover * self.fitted[0]
        return float(np.abs(self.model.gains @ (1j * pace) ** np.arange(3)))

    @cached_property
    def patience(self) -> int:
        """The rounds in which the loop settles."""
        return min(round((self.model.delay + 6 + 3 / (self.crossover * self.fitted[0])) / 2), 31)

    @cached_property
    def ends(self) -> list[int]:
        """The codes of the output's limits, or of the sensor's ends where those come first."""
        return sorted(map(self.scale.code, limits_of(self.controller.setup)[self.output].tolist()))

    @cached_property
    def logged(self) -> float:
        """The codes that the log spanned."""
        return float(logged_spans(self.controller)[self.output] / abs(self.scale.unit))

    @property
    def middle(self) -> int:
        return self.scale.code(float(self.controller.setup.setpoint[self.output]))

    def drive(self, inputs: ArrayLike) -> int:
        """Return the drive of these inputs."""
        weights, middles = self.model.weights, [it.value(it.top / 2) for it in self.inputs]
        share, half = weights @ (np.subtract(inputs, middles) / self.spans), sum(abs(weights)) / 2
        return _units(float(np.clip(share, -half, half)))

    @cached_property
    def resting(self) -> int:
        """The drive that holds the setpoint."""
        return self.drive(self.controller.setup.operating_input)

    @cached_property
    def model_rules(self) -> ModelRules:
        (block, model), setup = self.fitted, self.controller.setup
        half = np.abs(model.weights).sum() / 2
        # The largest gain should be about a quarter, and no level above 2³⁰.
        fullest = min((1 << 30) // (block * (self.scale.top + 1)), 0xFFFF)
        scale = min(math.ceil(4 * SPAN * np.abs(model.gains).max() / block), fullest)
        leak, viscous, inertial = (model.gains * SPAN * 2**16 / (scale * block)).tolist()
        shift = 8 * (abs(leak) < 1 << 7)
        steady = _gain(leak * 2**shift)
        pairs = zip(model.weights.tolist(), self.inputs, strict=True)
        return ModelRules(
            block=block,
            scale=scale,
            weights=tuple(_weight(it * SPAN * 2**16 / (each.top * block)) for it, each in pairs),
            offset=_units(-model.weights.sum() / 2),
            low=_units(-half),
            high=_units(half),
            safe=self.drive([each.safe_output for each in setup.actuators]),
            delay=model.delay,
            viscous=_gain(viscous),
            inertial=_gain(inertial),
            steady=steady,
            resting=self.resting - (self.level(self.middle, scale) * steady >> 16 + shift),
            shift=shift,
        )

    def level(self, codes: float, scale: int) -> int:
        """Return so many codes as the guard adds them up."""
        return min(round(codes * scale * self.fitted[0]), 1 << 30)

    def answer_rules(self) -> AnswerRules:
        model, noise, slack, grain = self.model, self.noise, self.slack, self.grain
        room = min(self.middle - self.ends[0], self.ends[1] - self.middle, 2 * self.logged)
        # The drive that would take the plant to its limit and hold it there, and the effort.
        harmful, effort = np.abs(model.gains[:2]) * room
        sticking, backlash = _BREAKAWAY * slack, _BACKLASH * self.logged
        creep = min(0.002 + sticking + noise + harmful / 8, _MOST_FRICTION)
        friction = _FRICTION + sticking + noise + grain * self.stiffness + harmful / 4
        farthest = int(min(max(min(1.5 / self.stiffness, room / 2), 8 * self.band), LONGEST))
        # Friction holds an idle plant for ever, and a question would only shake it loose.
        parked = slack and self.model_rules.is_idle(self.resting)
        return AnswerRules(
            band=self.level(self.band, self.model_rules.scale),
            patience=self.patience,
            slack=_units(min(slack, 0.1)),
            steady=_units(0.004 + 0.08 * noise),
            doubt=_units((model.effort(max(grain, backlash)) + effort / 16) / 2),
            creep=_units(creep),
            drift=_units(np.clip(harmful / 3, 0.015, 0.25) + slack + sticking + noise / 2),
            idle=_units(min(harmful, 1.0) / 8),
            quiet=LONGEST if parked else 8 * self.patience,
            lively=4 * self.patience,
            pause=min(math.ceil(_PAUSE / self.fitted[0] / 2) + 1, self.patience),
            nudge=min(round(2 * grain), farthest),
            shove=min(round(1.5 * self.band), farthest),
            hurry=_units(2 * slack + harmful / 2 + effort / _HURRY),
            rush=farthest // 6,
            farthest=farthest,
            first=self.ends[0] + 2,
            last=max(self.ends[1] - 2, 0),
            late=max(math.ceil(model.delay / 4), 1),
            friction=_units(min(friction, _MOST_FRICTION)),
            stir=_units(model.effort(max(_SLOWER * grain, 2 * backlash)) / 2),
            leave=_units(model.effort(_SLOWER * max(self.band, backlash)) / 2),
        )

    def load_rules(self) -> LoadRules:
        (block, model), scale = self.fitted, self.model_rules.scale
        own = np.abs(model.weights).max()
        besides = _OTHERS * (np.abs(model.weights).sum() - own) + self.slack
        _, viscous, inertial = np.abs(model.gains) + 1e-12
        fastest = min(2 / viscous, math.sqrt(8 * self.scale.top / inertial)) / block
        return LoadRules(
            most=_units(own * _LOAD + besides + self.noise / 2),
            gross=_units(own * _GROSS + besides + self.noise + min(model.mismatch, 1) / 4),
            floor=self.level(self.ends[0], scale),
            ceiling=self.level(self.ends[1], scale),
            horizon=round(math.log2(4 * (model.delay + 8 + min(inertial / viscous, 20)))),
            leap=int(min(4 * self.band * math.sqrt(block) + fastest, 0xFFFF)),
        )

    def change_rules(self) -> ChangeRules:
        noise, mismatch = 0.0005 + 0.1 * self.noise, self.model.mismatch
        return ChangeRules(
            window=min(2 * self.patience + 12, 60),
            move=int(min(max(0.015 / self.stiffness, self.band, _SMALL_JUMP * self.grain), 0xFFFF)),
            noise=min(math.ceil(noise * SPAN / 4), 127),
            floor=min(math.ceil((0.002 + noise / 2 + 0.3 * self.slack) * SPAN / 4), 255),
            strong=min(math.ceil(16 * (_STRONGER + mismatch)), 255),
            weak=math.ceil(16 * min(max(_WEAKER, 1.2 * mismatch), _WEAKEST)),
            light=min(math.ceil(64 * (_LIGHTER + mismatch)), 255),
        )


def _units(spans: float) -> int:
    return within(round(float(spans) * SPAN), -LARGEST, LARGEST)


def _weight(value: float) -> int:
    """A large one loses its lowest byte, which spares a small chip a product."""
    return round(value / 256) * 256 if abs(value) > 1 << 18 else round(value)


def _gain(value: float) -> int:
    """One that is within 1% of a quarter is made that, since a small chip can then shift."""
    if abs(abs(value) / _QUARTER - 1) < 0.01:
        return _QUARTER if value > 0 else -_QUARTER
    return within(round(value), -0x7FFF, 0x7FFF)
