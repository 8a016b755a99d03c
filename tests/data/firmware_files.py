"""Files as Klipper and SysId write them, from plants that are known."""

import json
import math

import numpy as np

REPORT = 0.3  # Klipper reads a thermistor this often, and a power acts that much later
GAIN, LAGS, ROOM = 400.0, (100.0, 5.0), 22.0
MOTOR_GAIN, MOTOR_LAG = 1.5, 0.2  # in rotations per second and volt, and in seconds


def relay_test(target=205.0, max_power=1.0, switches=12):
    """Return rows of time, temperature, the power commanded, and the target then in force."""
    rng = np.random.default_rng(1)
    block = sensor = ROOM
    rows, acting, heating = [], 0.0, True
    while switches:
        reading = sensor + rng.normal(0, 0.03)
        if (reading >= target) if heating else (reading <= target - 5):
            heating, switches = not heating, switches - 1
        command = max_power * heating
        rows.append((1234.567 + REPORT * len(rows), reading, command, target - 5 * (not heating)))
        for _ in range(10):
            block += REPORT / 10 * (ROOM + GAIN * acting - block) / LAGS[0]
            sensor += REPORT / 10 * (block - sensor) / LAGS[1]
        acting = command
    return np.array(rows)


def heattest(rows):
    changes = rows[np.diff(rows[:, 2], prepend=0) != 0]
    lines = [f"pwm: {time + REPORT:.3f} {power:.3f}" for time, _, power, _ in changes]
    return "\n".join(lines + [f"{time:.3f} {temp:.3f}" for time, temp, _, _ in rows])


def stats_line(time, **heaters):
    """Each heater is (target, temperature, power)."""
    parts = [
        f"{name}: target={target:.0f} temp={temp:.1f} pwm={pwm:.3f}"
        for name, (target, temp, pwm) in heaters.items()
    ]
    return (
        f"Stats {time:.1f}: gcodein=0  mcu: mcu_awake=0.002 freq=72000123 host_pi: temp=48.2 "
        f"{parts[0]} sysload=0.21 print_time=55.120 {' '.join(parts[1:])}"
    )


def stats_of(rows, name, start, **others):
    """A line about each second, with the latest of ``rows`` for the heater ``name``."""
    lines = []
    for elapsed in np.arange(0, np.ptp(rows[:, 0]), 1.001):
        _, temp, power, target = rows[int(elapsed / REPORT)]
        lines.append(stats_line(start + elapsed, **others, **{name: (target, temp, power)}))
    return lines


def klippy_log(lines, settings="[extruder]\ncontrol = pid\n"):
    top = f"Starting Klippy...\n===== Config file =====\n{settings}{'=' * 23}\n"
    return top + "\n".join(lines) + "\n"


def sysid(drivetrain=False, friction=0.0, **keys):
    """The four tests, in the order of the alphabet, each on a clock that began again."""
    rng = np.random.default_rng(2)
    document = {}
    for pace in ("fast", "slow"):
        for direction, sign in (("backward", -1), ("forward", 1)):
            rows, position, speed = [], 0.0, 0.0
            for k in range(300 if pace == "fast" else 800):
                volts = sign * (6.0 * (k > 0) if pace == "fast" else 0.005 * k)
                time, read = round(20 + 0.005 * k, 3), round(speed + rng.normal(0, 0.02), 4)
                row = [volts, round(position, 5), read]
                if drivetrain:
                    row = [side * cell for cell in row for side in (1, 0.5)] + [0.0, 0.0]
                rows.append([time, *row])
                position += 0.005 * speed
                push = sign * max(abs(volts) - friction, 0)
                speed += (1 - math.exp(-0.005 / MOTOR_LAG)) * (MOTOR_GAIN * push - speed)
            document[f"{pace}-{direction}"] = rows
    usual = {"sysid": True, "test": "Simple", "units": "Rotations", "unitsPerRotation": 1.0}
    return json.dumps(document | usual | keys)
