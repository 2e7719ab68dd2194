"""Choosing, joining and widening the lanes, which are every array's last axis."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

Shape = tuple[int, ...]


class Part(NamedTuple):
    """The arrays of some of the lanes."""

    lanes: Int[np.ndarray, "chosen"]
    arrays: Sequence[np.ndarray]


def width_of(arrays: Sequence[np.ndarray]) -> int:
    return max([array.shape[-1] for array in arrays], default=1)


def filled(shape: Shape, array: np.ndarray, width: int | None = None) -> np.ndarray:
    """A new array of this shape for each lane. It is several times as quick as `np.broadcast_to`."""
    whole = np.empty((*shape, width or array.shape[-1]), array.dtype)
    whole[...] = array
    return whole


def reshaped(shape: Shape, array: np.ndarray) -> np.ndarray:
    return array.reshape((*shape, array.shape[-1]))


def equally_wide(arrays: Sequence[np.ndarray]) -> Sequence[np.ndarray]:
    width = width_of(arrays)
    if width == 1:
        return arrays
    return [array if array.shape[-1] == width else array.repeat(width, axis=-1) for array in arrays]


def in_lanes(arrays: Sequence[np.ndarray], lanes: Int[np.ndarray, "chosen"]) -> list[np.ndarray]:
    return [array if array.shape[-1] == 1 else array.take(lanes, axis=-1) for array in arrays]


def joined(parts: Sequence[Part]) -> list[np.ndarray]:
    """Each lane back in its place. Between them, the parts have every lane once."""
    width = sum(len(part.lanes) for part in parts)
    wholes = [np.empty((*array.shape[:-1], width), array.dtype) for array in parts[0].arrays]
    for part in parts:
        for whole, array in zip(wholes, part.arrays, strict=True):
            whole[..., part.lanes] = array
    return wholes
