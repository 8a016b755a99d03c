"""Reproduce the second example of the paper: five states, three inputs and 350 samples.

Miller, Zheng, Sznaier and Hixenbaugh, "Data-Driven Superstabilization of Linear Systems under
Quantization", arXiv:2309.13712. docs/paper.md explains where the values differ.

    python scenarios/paper_example2.py
"""

import numpy as np

import qddc_hil as qddc
from qddc_hil.sim.examples import EXAMPLE2_EDGES, minij, paper_data

RHO = 0.8
PRINTED_K = -np.array(
    [
        [0.6434, 0.0943, 0.0785, 0.0609, 0.0330],
        [0.0965, 0.6513, 0.1409, 0.0899, 0.0842],
        [0.0650, 0.1392, 0.6528, 0.1463, 0.1183],
    ]
)
PRINTED_V = [0.0137, 0.0069, 0.0058, 0.0289, 0.0289]


def main():
    A, B = minij(5, 3)
    print("Open-loop eigenvalues:", np.sort(np.linalg.eigvals(A).real)[::-1].round(4))
    known = qddc.min_rho((A, B), mode="ess", gap=1e-6).rho
    print(f"Least rho for the known plant: {known:.4f} (the paper: 0.2245)")

    plants = qddc.plant_set(paper_data(A, B, 350, EXAMPLE2_EDGES))
    faces = sum(len(row.essential()) for row in plants.rows)
    print(f"Faces that are not redundant: {faces} (the paper: 185)", flush=True)

    printed = qddc.verify({"K": PRINTED_K, "v": PRINTED_V}, plants, rho=RHO)
    print(f"The paper's own K and v, proven at rho = {RHO}: rate {printed.rate:.4f}")

    for method in ("exact", "aarc"):
        controller = qddc.synthesize(plants, RHO, mode="ess", method=method)
        print(f"\nMethod {method} at rho = {RHO}: rate {controller.rate:.4f}")
        print(f"K =\n{controller.K.round(4)}\nv = {(controller.v / controller.v.max()).round(4)}")


if __name__ == "__main__":
    main()
