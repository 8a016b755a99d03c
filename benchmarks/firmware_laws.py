"""Each target's PID, set up from the text that `tune` prints. Nothing here calls qddc-hil.

simple-pid and ESPHome's PID are the real ones. The others are models of their laws. A law is called
with a reading and a setpoint once per ``period``, and returns an input in the log's units.
"""

from __future__ import annotations

import ctypes
import re
import subprocess
import tempfile
from functools import cache
from pathlib import Path

import numpy as np

from benchmarks.harness import ROOT

ESPHOME = ROOT / ".venv" / "esphome"
_NUMBER = r"(-?\d+(?:\.\d+)?)"


def clip(value, low, high):
    return min(max(value, low), high)


def found(pattern: str, text: str) -> list[float]:
    """The numbers that stand where ``pattern`` has a #."""
    return [float(it) for it in re.search(pattern.replace("#", _NUMBER), text, re.M).groups()]


class SimplePid:
    def __init__(self, text, limits, rises):
        from simple_pid import PID

        names = {"PID": PID}
        exec(text, names)
        self.pid, (self.period,) = names["pid"], found("every # s", text)

    def __call__(self, y, setpoint):
        self.pid.setpoint = setpoint
        return self.pid(y, dt=self.period)


@cache
def esphome_library():
    """Compile the PID from ESPHome's package, which `make .venv/esphome` fetches."""
    with tempfile.TemporaryDirectory() as folder:
        # ESPHome writes this file for each build. Its PID needs nothing from it.
        (Path(folder) / "esphome/core").mkdir(parents=True)
        (Path(folder) / "esphome/core/defines.h").touch()
        sources = [Path(__file__).with_name("esphome_pid.cpp")]
        sources.append(ESPHOME / "esphome/components/pid/pid_controller.cpp")
        flags = ["-std=gnu++20", "-shared", "-fPIC", "-DUSE_HOST", f"-I{folder}", f"-I{ESPHOME}"]
        subprocess.run(["g++", *flags, *sources, "-o", f"{folder}/pid.so"], check=True)
        library = ctypes.CDLL(f"{folder}/pid.so")
    library.make.restype, library.update.restype = ctypes.c_void_p, ctypes.c_double
    library.update.argtypes = [ctypes.c_void_p, ctypes.c_uint, ctypes.c_double, ctypes.c_double]
    return library


class Esphome:
    """A plant that ``rises`` with its input is on the heat output, and another on the cool one."""

    KEYS = (
        "kp ki kd min_integral max_integral derivative_averaging_samples output_averaging_samples"
    )

    def __init__(self, text, limits, rises):
        values = [found(f"^  {key}: #$", text)[0] for key in self.KEYS.split()]
        self.pid = esphome_library().make((ctypes.c_double * len(values))(*values))
        (self.period,), self.limits = found("every # s", text), limits
        self.scale = limits[1] if rises else -limits[1]

    def __call__(self, y, setpoint):
        level = esphome_library().update(self.pid, round(1000 * self.period), setpoint, y)
        return clip(level * self.scale, *self.limits)


class Klipper:
    """If it is ``exact``, it sends every change of its output, however small."""

    period, exact = 0.3, False

    def __init__(self, text, limits, rises):
        self.kp, self.ki, self.kd = (found(f"^pid_K{it}: #$", text)[0] / 255 for it in "pid")
        (self.smooth,), self.full = found("^smooth_time: #$", text), max(limits[1], 1.0)
        self.most = limits[1] / self.full
        self.area = self.rate = self.sent = self.age = 0.0
        self.last = None

    def __call__(self, y, setpoint):
        change, self.last = (0.0 if self.last is None else y - self.last), y
        self.rate += (change - self.rate * self.period) / self.smooth
        area = clip(self.area + (setpoint - y) * self.period, 0, self.most / self.ki)
        power = self.kp * (setpoint - y) + self.ki * area - self.kd * self.rate
        if 0 <= power <= self.most:
            self.area = area
        power, acting = clip(power, 0, self.most), self.sent
        self.age += self.period
        if self.exact or abs(power - self.sent) >= 0.05 or (self.sent and self.age > 2.399):
            self.sent, self.age = power, 0.0
        return acting * self.full


class Marlin:
    period = 0.164

    def __init__(self, text, limits, rises):
        self.kp, ki, kd = found(r"^M30[14] P# I# D#", text)
        self.ki, self.kd, self.full = ki * self.period, kd / self.period, max(limits[1], 1.0)
        self.errors = self.d_term = 0.0
        self.last, self.range = None, found("RANGE #", text)[0]

    def __call__(self, y, setpoint):
        fall, self.last = (0.0 if self.last is None else self.last - y), y
        if abs(setpoint - y) > self.range:
            self.errors = self.d_term = 0.0
            return self.full * (y < setpoint)
        self.errors = clip(self.errors + setpoint - y, 0, 255 / self.ki)
        self.d_term = 0.95 * self.d_term + 0.05 * self.kd * fall
        power = self.kp * (setpoint - y) + self.ki * self.errors + self.d_term
        return clip(power, 0, 255) / 255 * self.full


class Arduino:
    def __init__(self, text, limits, rises):
        sign = -1 if "REVERSE" in text else 1
        self.kp, self.ki, self.kd = (sign * it for it in found("&setpoint, #, #, #,", text))
        self.period = found(r"SetSampleTime\(#\)", text)[0] / 1000
        self.limits = found(r"SetOutputLimits\(#, #\)", text)
        self.total, self.last = clip(0.0, *self.limits), None

    def __call__(self, y, setpoint):
        change, self.last = (0.0 if self.last is None else y - self.last), y
        self.total = clip(self.total + self.ki * self.period * (setpoint - y), *self.limits)
        u = self.kp * (setpoint - y) + self.total - self.kd * change / self.period
        return clip(u, *self.limits)


class Wpilib:
    def __init__(self, text, limits, rises):
        self.kp, self.ki, self.kd, self.period = found(r"new PIDController\(#, #, #, #\)", text)
        self.range = found(r"setIntegratorRange\(#, #\)", text)
        self.limits = found(r"clamp\(output, #, #\)", text)
        self.ks = self.kv = self.area = self.last = 0.0
        if "calculate(setpoint)" in text:
            self.ks, self.kv = found(r"new SimpleMotorFeedforward\(#, #,", text)
        self.sign = -1 if "output = -(" in text else 1

    def __call__(self, y, setpoint):
        error = setpoint - y
        rate, self.last = (error - self.last) / self.period, error
        self.area = clip(self.area + error * self.period, *(it / self.ki for it in self.range))
        u = self.kp * error + self.ki * self.area + self.kd * rate
        return clip(
            self.sign * (u + self.ks * np.sign(setpoint) + self.kv * setpoint), *self.limits
        )


class Plain:
    """The PID of docs/pid.md, from its numbers."""

    def __init__(self, kp, ki, kd, filter, period, limits):
        self.kp, self.ki, self.kd, self.filter, self.period = kp, ki, kd, filter, period
        self.limits, self.total, self.rate, self.last = limits, clip(0.0, *limits), 0.0, None

    def __call__(self, y, setpoint):
        change, self.last = (0.0 if self.last is None else y - self.last), y
        self.rate = (self.filter * self.rate + change) / (self.filter + self.period)
        more = self.ki * self.period * (setpoint - y)
        u = self.kp * (setpoint - y) + self.total + more - self.kd * self.rate
        if not ((u > self.limits[1] and more > 0) or (u < self.limits[0] and more < 0)):
            self.total += more
        return clip(u, *self.limits)


def isa(text, limits, rises):
    (gain,), (reset,), (rate,) = (found(f"^{it} = #", text) for it in ("Kc", "Ti", "Td"))
    gain *= 1 if "reverse" in text else -1
    return Plain(gain, gain / reset, gain * rate, rate / 10, *found("time: # s", text), limits)


LAWS = {
    "simple-pid": SimplePid,
    "esphome": Esphome,
    "klipper": Klipper,
    "marlin": Marlin,
    "arduino": Arduino,
    "wpilib": Wpilib,
    "isa": isa,
}


def law_of(target: str | None, pid, limits: tuple[float, float], rises: bool = True):
    """A fresh law, for one of a tuning's PIDs."""
    if target is None:
        return Plain(pid.kp, pid.ki, pid.kd, pid.filter, pid.period, limits)
    return LAWS[target](pid.text, limits, rises)
