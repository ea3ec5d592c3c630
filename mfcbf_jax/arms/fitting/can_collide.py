"""Whether two links' true shapes can meet, judged on points a few millimetres apart."""

from itertools import product

import numpy as np
from jaxtyping import Bool, Float, Int

from mfcbf_jax.arms._poses import frames_at, travel_of
from mfcbf_jax.arms.arm import Arm
from mfcbf_jax.arms.fitting.solid import Solid

MOST_JOINTS = 3  # between two links; those further apart are always kept apart
_FIRST_CELLS = {1: 24, 2: 8, 3: 4}
_BUDGET = 1_000_000  # points looked up for one pair; what is undecided by then may meet


def may_meet(
    arm: Arm,
    link: int,
    points: Float[np.ndarray, "count 3"],
    piece: Int[np.ndarray, " count"],
    other: int,
    solid: Solid,
    budget: int = _BUDGET,
) -> Bool[np.ndarray, " pieces"]:
    """Which pieces have a point that may reach the other link's solid, anywhere in the joints' travel.

    A cell of joint space is cleared for a point that is further off than it can move within the cell. The
    other cells are halved.
    """
    between = np.flatnonzero(arm.moves[:, link] != arm.moves[:, other])
    meets = np.zeros(piece.max() + 1, bool)
    if len(between) > MOST_JOINTS:
        return ~meets
    (lowest, highest), count = travel_of(arm), _FIRST_CELLS[len(between)]
    half = (highest - lowest)[between] / count / 2
    cells = lowest[between] + half * (1 + 2 * np.array(list(product(range(count), repeat=len(between)))))
    cell, point = np.indices((len(cells), len(points))).reshape(2, -1)
    corners, spent = np.array(list(product((-1, 1), repeat=len(between)))), 0
    while len(cell):
        poses = np.zeros((len(cells), arm.joints))
        poses[:, between] = cells
        frames = frames_at(arm, poses)
        seen = np.linalg.inv(frames[other])
        carried = (seen @ frames[link])[cell]
        places = np.einsum("kij,kj->ki", carried[:, :3, :3], points[point]) + carried[:, :3, 3]
        slack = np.zeros(len(cell))
        for k in range(len(between)):  # Turned in the right order, each joint has the lever that it has now.
            parent = seen @ frames[arm.parent_links[between[k]]]
            axis, pivot = (
                parent[:, :3, :3] @ arm.axes[between[k]],
                parent[:, :3, :3] @ arm.pivots[between[k]] + parent[:, :3, 3],
            )
            lever = np.linalg.norm(np.cross(places - pivot[cell], axis[cell]), axis=1)
            slack += half[k] * (1 if arm.sliding[between[k]] else lever)
        distance = solid.distance(places)
        meets[piece[point[distance < solid.cell]]] = True
        undecided = (distance < solid.cell + slack) & ~meets[piece[point]]
        spent += len(cell)
        if spent + len(corners) * undecided.sum() > budget:
            meets[piece[point[undecided]]] = True
            break
        kept, cell = np.unique(cell[undecided], return_inverse=True)
        half = half / 2
        cells = (cells[kept, None] + corners * half).reshape(-1, len(between))
        cell, point = (
            (len(corners) * cell[:, None] + np.arange(len(corners))).ravel(),
            point[undecided].repeat(len(corners)),
        )
    return meets
