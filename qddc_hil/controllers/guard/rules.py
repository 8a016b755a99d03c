"""What the guard knows of one output, in the integers that a board uses.

Readings are codes. A *drive* is an input in units of which ``SPAN`` go from one of its limits to
the other, signed so that more of it raises the code. Times are in *blocks* of samples, or in
*rounds* of two blocks. An *effort* is a drive added up over rounds.
firmware/standalone/guard/rules.c has the same fields, in the same order.
"""

from __future__ import annotations

from dataclasses import dataclass

SPAN = 4096
LINE = 16  # the blocks of drive that are remembered
LARGEST = 3 * SPAN  # of a rule's load or effort
LONGEST = 0x3FFF  # of a count of rounds, or a nudge


@dataclass(frozen=True)
class ModelRules:
    """motion = drive − rest + load, for means over a ``block`` of samples.

    A code adds ``scale`` times itself to a block's level, and an input's code its weight, in 2⁻¹⁶,
    to the drive ``offset``. The drive lies between ``low`` and ``high``, is ``safe`` at the safe
    outputs, and acts ``delay`` blocks late. The gains count in 2⁻¹⁶. The motion is ``viscous``
    times the level's speed plus ``inertial`` times the change of that. The rest is ``resting`` plus
    ``steady`` times the level, less its ``shift`` lowest bits.
    """

    block: int
    scale: int
    weights: tuple[int, ...]
    offset: int
    low: int
    high: int
    safe: int
    delay: int
    viscous: int
    inertial: int
    steady: int
    resting: int
    shift: int

    def is_idle(self, drive: int) -> bool:
        """Say whether a drive is hardly different from the safe outputs."""
        return abs(drive - self.safe) <= SPAN // 8


@dataclass(frozen=True)
class AnswerRules:
    """When a reading that stays put is questioned, and when it has failed to answer.

    A level within ``band`` of where it was is at rest, and a loop settles in ``patience`` rounds.
    Friction or play takes ``slack`` of a drive. A load is believed while its quick part is within
    ``steady``. A question is asked once an effort of ``doubt`` has gone unanswered: beyond
    ``creep`` while the code stayed the same, or beyond ``drift`` while the level was at rest. So is
    one after a code has held for ``quiet`` rounds. On a sensor that flickers, and never held one
    for ``lively``, that is ``pause`` more than three times its longest hold. A drive within
    ``idle`` of safe is spared both.

    A question first moves the setpoint by ``nudge`` codes if any change would answer it, and else
    by ``shove``. While the drive is ``hurry`` off its balance, it does so by ``rush`` at least. The
    move grows up to ``farthest``, between ``first`` and ``last``. The question has failed ``late``
    rounds after an effort beyond ``friction``: one of ``stir`` for any change, and else ``leave``.
    """

    band: int
    patience: int
    slack: int
    steady: int
    doubt: int
    creep: int
    drift: int
    idle: int
    quiet: int
    lively: int
    pause: int
    nudge: int
    shove: int
    hurry: int
    rush: int
    farthest: int
    first: int
    last: int
    late: int
    friction: int
    stir: int
    leave: int


@dataclass(frozen=True)
class LoadRules:
    """A load above ``most`` is a fault if the input is helpless against it, or fights it while
    the level would pass ``floor`` or ``ceiling`` within 2^``horizon`` blocks. One above ``gross``
    always is. No plant moves by ``leap`` codes in one sample.
    """

    most: int
    gross: int
    floor: int
    ceiling: int
    horizon: int
    leap: int


@dataclass(frozen=True)
class ChangeRules:
    """The model is tested for ``window`` rounds after the setpoint jumps by over ``move`` codes.

    ``noise`` and ``floor`` are the quick load that the sensor gives, and that friction adds to it,
    in quarters of a drive. In sixteenths, the plant is stronger if the load's size passes
    ``strong`` of the drive's, and weaker if the load takes away ``weak`` of the drive. It is
    lighter if the load's first peak passes ``light`` 64ths of the drive's.
    """

    window: int
    move: int
    noise: int
    floor: int
    strong: int
    weak: int
    light: int


@dataclass(frozen=True)
class Rules:
    """Get them from ``design.rules_for``."""

    model: ModelRules
    answer: AnswerRules
    load: LoadRules
    change: ChangeRules


def within(value: int, low: int, high: int) -> int:
    """Return ``value``, or the nearer end if it is outside."""
    return low if value < low else high if value > high else value
