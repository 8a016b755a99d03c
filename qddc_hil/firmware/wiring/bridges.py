"""The kinds of H-bridge, and what each gives its motor for the levels on its inputs."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise, product

# What the motor gets, as a share of the supply.
_FORWARD = 1
_REVERSE = -1
_BRAKE = 0
_COAST = 0  # a simulated plant takes a voltage, so it sees coasting as braking


@dataclass(frozen=True)
class BridgeKind:
    """A bridge with ``pwm`` inputs for PWM, and then ``direction`` plain ones.

    ``table`` is the truth table of the first of its ``chips``, and ``keys`` an example of its pins.
    ``slow`` says that one of the chips cannot follow the 31 kHz of the Uno's own sketch.
    """

    name: str
    pwm: int
    direction: int
    chips: str
    keys: str
    table: Mapping[tuple[int, ...], int]
    slow: bool = False

    @property
    def example(self) -> str:
        """How a scenario names this kind and its pins."""
        return f'kind = "{self.name}", {self.keys}'

    def share(self, duties: Sequence[float]) -> float:
        """Return the mean share of the supply, for pulses that one timer centres on each other."""
        edges = sorted({0.0, 1.0, *duties})
        return sum(
            (end - start) * self.table[tuple(int(duty >= end) for duty in duties)]
            for start, end in pairwise(edges)
        )


# The makers call a high phase reverse. So forward here drives the second output high.
PHASE_ENABLE = BridgeKind(
    "phase-enable",
    pwm=1,
    direction=1,
    chips="DRV8838 or MD10C",
    keys="pwm = 9, direction = [7]",
    table={(0, 0): _BRAKE, (0, 1): _BRAKE, (1, 0): _REVERSE, (1, 1): _FORWARD},
    slow=True,  # an MD10C takes 20 kHz
)
ENABLE_IN1_IN2 = BridgeKind(
    "enable-in1-in2",
    pwm=1,
    direction=2,
    chips="TB6612 or L298N",
    keys="pwm = 9, direction = [7, 6]",
    table=dict.fromkeys(product((0, 1), repeat=3), _BRAKE)
    | {(0, 0, 0): _COAST, (1, 0, 0): _COAST, (1, 1, 0): _FORWARD, (1, 0, 1): _REVERSE},
)
IN1_IN2 = BridgeKind(
    "in1-in2",
    pwm=2,
    direction=0,
    chips="DRV8833, DRV8871, BTS7960, or an L298N with its enable jumper on",
    keys="pwm = [9, 10]",
    table={(0, 0): _COAST, (0, 1): _REVERSE, (1, 0): _FORWARD, (1, 1): _BRAKE},
    slow=True,  # a BTS7960 takes 25 kHz
)
KINDS = {kind.name: kind for kind in (PHASE_ENABLE, ENABLE_IN1_IN2, IN1_IN2)}
