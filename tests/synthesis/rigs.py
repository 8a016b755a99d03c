"""Plants and logs for the tests of design and verification."""

import itertools

import numpy as np
from scipy.linalg import expm, solve_discrete_are

import qddc_hil as qddc


def sampled(A, B, dt):
    n, m = np.shape(B)
    both = expm(np.block([[np.array(A), np.array(B)], [np.zeros((m, n + m))]]) * dt)
    return both[:n, :n], both[:n, n:]


SERVO = sampled([[0, 1], [0, -6]], [[0], [25]], 0.03)
PENDULUM = sampled([[0, 1], [20, -0.3]], [[0], [15]], 0.03)
TWO_CARTS = sampled(
    [[0, 1, 0, 0], [-2, 0, 2, 0], [0, 0, 0, 1], [1, 0, -1, 0]],
    [[0, 0], [4, 0], [0, 0], [0, 3]],
    0.1,
)


def lqr(A, B):
    P = solve_discrete_are(A, B, np.eye(len(A)), np.eye(B.shape[1]))
    return -np.linalg.solve(np.eye(B.shape[1]) + B.T @ P @ B, B.T @ P @ A)


def rounded_log(plant, resolution=0.002, steps=400, seed=0):
    A, B = plant
    rng, K = np.random.default_rng(seed), lqr(A, B)
    x, readings, inputs = np.zeros(len(A)), [], []
    for _ in range(steps):
        readings.append(np.round(x / resolution) * resolution)
        inputs.append(K @ readings[-1] + rng.uniform(-2, 2, B.shape[1]))
        x = A @ x + B @ inputs[-1]
    return qddc.Log.from_readings(readings, inputs, resolution=resolution)


def true_rate(plant, controller):
    A, B = plant
    n, m = B.shape
    if controller.setup.delay:
        A, B = np.vstack([np.hstack([A, B]), np.zeros((m, n + m))]), np.eye(n + m, m, -n)
    W = controller.T / controller.v[:, None]
    delta = (1 - controller.rho) / (1 + controller.rho)
    return max(
        np.linalg.norm(W @ (A + B * (1 + delta * signs) @ controller.K) @ np.linalg.inv(W), np.inf)
        for signs in itertools.product((-1, 1), repeat=m)
    )
