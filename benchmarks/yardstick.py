"""PIDs fitted to a true plant, under a given peak sensitivity and a given jitter of the input.

A PID here is (kp, ki, kd, filter): u = −(kp + ki/Δ + kd·Δ)·y behind two equal lags of ``filter``
samples each, run at every sample. Nothing here calls qddc-hil.
"""

from __future__ import annotations

import itertools

import numpy as np
from scipy import optimize

from benchmarks import true_loops
from benchmarks.sensor_rigs import SensorRig

_EVEN = (np.arange(8192) + 0.5) * np.pi / 8192


def law_of(pid) -> tuple[np.ndarray, np.ndarray]:
    kp, ki, kd, lag = pid
    pole = np.exp(-1 / lag)
    numerator = (1 - pole) ** 2 * np.array([kp + ki + kd, -kp - 2 * kd, kd])
    return numerator, np.convolve([1, -1], [1, -2 * pole, pole**2])


class Judge:
    """The figures of linear laws on one plant, with control steps of ``stride`` samples."""

    def __init__(self, rig: SensorRig, stride: int = 1) -> None:
        self.rig, self.stride = rig, stride
        self.plant, self.even = (
            true_loops.response(rig, stride, it) for it in (true_loops.FREQUENCIES, _EVEN)
        )

    def limits(self, law) -> tuple[float, float]:
        """The peak sensitivity, and the input's deviation under white noise of deviation 1."""
        gain = true_loops.at(law)
        if not true_loops.is_stable(self.rig, self.plant * gain):
            return 100.0, 1e9
        S = 1 / (1 + self.plant * gain)
        power = np.trapezoid(np.abs(gain * S) ** 2, true_loops.FREQUENCIES) / np.pi / self.stride
        return float(np.abs(S).max()), float(np.sqrt(power))

    def load_error(self, law) -> float:
        """The integrated absolute error after a unit load on the input."""
        answer = self.even / (1 + self.even * true_loops.at(law, _EVEN)) / (1 - np.exp(-1j * _EVEN))
        turned = np.fft.ifft(np.r_[answer, answer[::-1].conj()])
        return float(np.abs(turned).sum() * self.stride)


@np.errstate(all="ignore")  # the search passes through gains that overflow
def best_within(judge: Judge, peak: float, jitter: float, pid_at, starts) -> float:
    """The least load error of ``pid_at(logs)`` within both limits, from the best few ``starts``."""

    def excess(logs):
        return np.log(np.array(judge.limits(law_of(pid_at(logs)))) / (peak, jitter))

    def error(logs):
        return np.log(judge.load_error(law_of(pid_at(logs))))

    def priced(logs):
        return np.nan_to_num(error(logs) + 20 * np.maximum(excess(logs), 0).sum(), nan=1e6)

    ends = []
    for start in sorted(starts, key=priced)[:3]:
        simplex = start + np.vstack([0 * start, 0.4 * np.eye(len(start))])
        options = {"initial_simplex": simplex, "maxfev": 150, "fatol": 1e-3}
        near = optimize.minimize(priced, start, method="Nelder-Mead", options=options).x
        within = {"type": "ineq", "fun": lambda logs: -excess(logs)}
        bounds = [(each - 3, each + 3) for each in near]
        ends += [
            near,
            optimize.minimize(
                error,
                near,
                method="SLSQP",
                bounds=bounds,
                constraints=within,
                options={"maxiter": 40},
            ).x,
        ]
    kept = [end for end in ends if excess(end).max() < 2e-3]
    return float(np.exp(min(map(error, kept), default=np.inf)))


def best_pid(judge: Judge, peak: float, jitter: float) -> float:
    """That of the best PID of all."""
    starts = []
    for w, (kp, ki, kd), lag in itertools.product(
        np.geomspace(0.003, 0.2, 8),
        ((0.8, 0.2, 0.2), (0.3, 0.8, 0.05), (0.6, 0.1, 0.8)),
        (0.05, 0.2),
    ):
        gain = 1 / np.interp(w, true_loops.FREQUENCIES, np.abs(judge.plant))
        starts.append(np.log([kp * gain, ki * gain * w, kd * gain / w, lag / w]))
    return best_within(judge, peak, jitter, np.exp, starts)


def evened(judge: Judge, peak: float, jitter: float, pid) -> float:
    """That of a rule's PID, with the one gain factor and the filter that suit it best."""
    gains = np.array([pid.kp, pid.ki, pid.kd])
    starts = [np.log(it) for it in itertools.product((0.05, 0.15, 0.4, 1), (0.3, 1.5, 5, 15))]
    return best_within(
        judge, peak, jitter, lambda it: [*np.exp(it[0]) * gains, np.exp(it[1])], starts
    )
