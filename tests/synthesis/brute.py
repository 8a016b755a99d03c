"""Small random plant sets, and their rates by brute force over every vertex and corner."""

from itertools import combinations, product

import numpy as np
from scipy.optimize import linprog

from qddc_hil.data.plants.assumptions import Assumptions
from qddc_hil.synthesis.kernel.sets.plant_set import PlantSet
from qddc_hil.synthesis.kernel.sets.polytope import Polytope


def plants_of(rows, m, offset=False):
    n = len(rows)
    names = [tuple(f"{letter}{i}" for i in range(count)) for letter, count in (("x", n), ("u", m))]
    return PlantSet(
        tuple(rows), Assumptions(*names, np.zeros(n), "", 0, offset=offset), np.zeros(m)
    )


def known(A, B):
    return plants_of([Polytope.point(row) for row in np.c_[A, B]], np.shape(B)[1])


def from_table(data, samples=None):
    faces = np.c_[data.x, data.u][:samples]
    limits = np.r_[data.hi[:samples], -data.lo[:samples]]
    return plants_of([Polytope(np.r_[faces, -faces], row) for row in limits.T], data.u.shape[1])


def random_set(rng, n, m, offset=False, pin=False):
    """A set of few faces around a sparse plant, so that many signs are in doubt; its vertices."""
    size = n + m + offset
    rows, corners = [], []
    for _ in range(n):
        theta = rng.normal(size=size) * (rng.random(size) < 0.7) * 0.5
        faces = np.r_[np.eye(size), -np.ones((1, size)), rng.normal(size=(3, size))]
        limits = faces @ theta + rng.uniform(0.01, 0.05, len(faces))
        lower, upper = np.full(size, -np.inf), np.full(size, np.inf)
        if pin:
            lower[0] = upper[0] = theta[0]
        rows.append(Polytope(faces, limits, lower, upper))
        if pin:
            faces, limits = np.r_[faces, -faces[:1]], np.r_[theta[0], limits[1:], -theta[0]]
        corners.append(vertices(faces, limits)[:, : n + m])
    return plants_of(rows, m, offset), corners


def vertices(faces, limits):
    bases = np.array(list(combinations(range(len(faces)), faces.shape[1])))
    bases = bases[np.abs(np.linalg.det(faces[bases])) > 1e-9]
    points = np.linalg.solve(faces[bases], limits[bases][..., None])[..., 0]
    return points[(points @ faces.T <= limits + 1e-12).all(axis=1)]


def signs(count):
    return np.array(list(product([-1.0, 1.0], repeat=count)))


def sector_corners(rho, m):
    return 1 + signs(m) * (1 - np.asarray(rho)) / (1 + np.asarray(rho))


def true_rate(corners, rho, K, v, T=None):
    """The largest V(x⁺) over the corners of V ≤ 1, of the sector and of the plant set."""
    T = np.eye(len(v)) if T is None else T
    x = np.linalg.solve(T, (signs(len(v)) * v).T).T
    points = np.vstack([np.c_[x, beta * (x @ K.T)] for beta in sector_corners(rho, len(K))])
    reach = [row @ points.T for row in corners]
    return max(
        sum((share * values).max(axis=0) for share, values in zip(shares, reach, strict=True)).max()
        / weight
        for shares, weight in zip(T, v, strict=True)
    )


def every_cut(corners, rho, m):
    """Return rows, and coefficients on v and on S, of every vertex and corner, for T = I."""
    n = len(corners)
    cuts = [
        (row, theta[:n] * alpha, np.outer(theta[n:] * beta, alpha).ravel())
        for row, points in enumerate(corners)
        for theta in points
        for alpha in signs(n)
        for beta in sector_corners(rho, m)
    ]
    return tuple(map(np.array, zip(*cuts, strict=True)))


def reachable(corners, rho, m, rate, free_v):
    """Whether one LP over every cut finds a gain with this rate."""
    n = len(corners)
    row, on_v, on_S = every_cut(corners, rho, m)
    bounds = [(1, None if free_v else 1)] * n + [(None, None)] * (n * m)
    faces = np.c_[on_v - rate * np.eye(n)[row], on_S]
    return linprog(np.zeros(n + n * m), faces, np.zeros(len(row)), bounds=bounds).status == 0
