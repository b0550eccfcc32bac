"""The largest expectation value that an unentangled state gives an operator."""

import numpy as np

from .._support.arrays import Array
from .._support.tiling import tiles

_STARTS, _KEPT, _ROUNDS, _CHUNK = 200, 6, 24, 512
_DAMPINGS = np.array([1, 1 / 4, 1 / 16, 1 / 64])


def _unit(vectors: Array) -> Array:
    length = np.linalg.norm(vectors, axis=-1, keepdims=True)
    return np.where(length > 1e-150, vectors / np.maximum(length, 1e-150), [1.0, 0, 0])


def _spiral(count: int) -> Array:
    """Return directions spread evenly over the sphere."""
    height = 1 - (2 * np.arange(count) + 1) / count
    angle, radius = np.pi * (3 - np.sqrt(5)) * np.arange(count), np.sqrt(1 - height**2)
    return np.stack([height, radius * np.cos(angle), radius * np.sin(angle)], axis=-1)


def largest_value(weights: Array) -> Array:
    """Maximise Σ weights[a, b] ⟨σa⟩⟨σb⟩ over two Bloch vectors, for `weights` (..., 4, 4).

    A mixture never beats its best product state. For a given left spin the best right spin is
    known, which leaves a search over one sphere: a grid, and then a climb from its best points.
    """
    flat = weights.reshape(-1, 4, 4)
    out = np.empty(len(flat))
    for tile in tiles(out.shape, [(out.shape, _CHUNK)]):
        out[tile] = _search(flat[tile])
    return out.reshape(weights.shape[:-2])


def _search(weights: Array) -> Array:
    linear, coupling = weights[:, None, 1:, 0], weights[:, 1:, 1:]

    def field(left: Array) -> Array:
        return weights[:, None, 0, 1:] + left @ coupling

    def value(left: Array) -> Array:
        return (linear * left).sum(axis=-1) + np.linalg.norm(field(left), axis=-1)

    def uphill(left: Array) -> Array:
        return linear + _unit(field(left)) @ coupling.swapaxes(1, 2)

    # Each start takes a few alternating steps first, which brings it on to the nearest ridge.
    left = _spiral(_STARTS)[None]
    for _ in range(4):
        left = _unit(uphill(left))
    left = np.take_along_axis(left, np.argsort(-value(left))[:, :_KEPT, None], axis=1)

    gram = (coupling @ coupling.swapaxes(1, 2))[:, None]
    for _ in range(_ROUNDS):
        # Alternating steps crawl along a ridge, so Newton steps on the sphere compete with them.
        gradient = uphill(left)
        pull, size = gradient - linear, np.linalg.norm(field(left), axis=-1)[..., None, None]
        radial = left[..., :, None] * left[..., None, :]
        tangent = np.eye(3) - radial
        hessian = (gram - pull[..., :, None] * pull[..., None, :]) / np.maximum(size, 1e-12)
        hessian = hessian - (gradient * left).sum(axis=-1)[..., None, None] * np.eye(3)
        curvatures, axes = np.linalg.eigh(tangent @ hessian @ tangent - radial)
        slopes = (gradient[..., None, :] @ tangent @ axes)[..., 0, :]
        moves = np.clip(slopes / np.maximum(np.abs(curvatures), 1e-12), -0.5, 0.5)
        step = (axes @ moves[..., None])[..., 0]
        trials = [left] + [_unit(left + damping * step) for damping in _DAMPINGS]
        candidates = np.array([_unit(uphill(trial)) for trial in trials])
        best = value(candidates).argmax(axis=0)
        left = np.take_along_axis(candidates, best[None, ..., None], axis=0)[0]
    return weights[:, 0, 0] + value(left).max(axis=1)
