"""How far a scenario's plant is from any linear one, by a Chebyshev fit."""

import itertools

import numpy as np
from scipy.optimize import linprog


def nonlinearity(scenario, samples=600):
    """Per state, the least noise bound with which a linear plant explains every step that starts
    within the scenario's state limits, under any input. That plant obeys the priors."""
    plant, info = scenario.build_plant(), scenario.rig_info()
    n = len(info.states)
    ends = [
        np.clip(state.limits, *sensor.span)
        for state, sensor in zip(scenario.state, info.sensors, strict=True)
    ] + [each.limits for each in scenario.input]
    low, high = np.transpose(ends)
    corners = list(itertools.product((0, 1), repeat=len(low)))
    # Most points lie near the faces of the box, where the worst are.
    inner = np.random.default_rng(0).beta(0.3, 0.3, (samples, len(low)))
    points = low + np.vstack([corners, inner]) * (high - low)
    successors = np.array([plant.successor(point[:n], point[n:]) for point in points])
    ones = np.ones((len(points), 1))
    regressors = np.hstack([points, ones]) if scenario.controller.offset else points
    faces = np.block([[regressors, -ones], [-regressors, -ones]])
    cost = np.eye(faces.shape[1])[-1]
    columns = (*info.states, *info.inputs, "offset")
    least = []
    for name, y in zip(info.states, successors.T, strict=True):
        bounds = np.tile([-np.inf, np.inf], (len(cost), 1))
        for prior in scenario.controller.priors:
            if prior.row == name:
                bounds[columns.index(prior.column)] = prior.low, prior.high
        least.append(linprog(cost, faces, np.concatenate([y, -y]), bounds=bounds).fun)
    return np.array(least)
