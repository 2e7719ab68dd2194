"""Convergence diagnostics of Vehtari, Gelman, Simpson, Carpenter and Buerkner (2021), over any leading axes.

They are here because ArviZ is optional and works on one posterior at a time.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np


class Diagnostics(NamedTuple):
    rhat: np.ndarray
    ess: np.ndarray
    ess_tail: np.ndarray
    mcse: np.ndarray


def _halves(draws: np.ndarray) -> np.ndarray:
    half = draws.shape[-1] // 2
    return np.concatenate([draws[..., :half], draws[..., -half:]], axis=-2)


@lru_cache(4)
def _normal_scores(count: int) -> np.ndarray:
    """For ranks 1, 1.5, 2, ... count."""
    from scipy.special import ndtri

    return ndtri((np.arange(2, 2 * count + 1) / 2 - 3 / 8) / (count + 1 / 4)).astype(np.float32)


def _rank_normalised(chains: np.ndarray) -> np.ndarray:
    """Rejections make ties, which share their mean rank."""
    pooled = chains.reshape(-1, chains.shape[-2] * chains.shape[-1])
    count = pooled.shape[1]
    order = (np.argsort(pooled, axis=1) + count * np.arange(len(pooled))[:, None]).ravel()
    ordered = pooled.ravel()[order]
    opens = np.concatenate([[True], ordered[1:] != ordered[:-1]])
    opens[::count] = True
    firsts = np.flatnonzero(opens)
    lengths = np.diff(firsts, append=len(order))
    scores = np.empty(len(order), np.float32)
    scores[order] = np.repeat(_normal_scores(count)[2 * (firsts % count) + lengths - 1], lengths)
    return scores.reshape(chains.shape)


def _rhat(chains: np.ndarray) -> np.ndarray:
    length, within = chains.shape[-1], chains.var(axis=-1, ddof=1).mean(axis=-1)
    return np.sqrt((length - 1) / length + chains.mean(axis=-1).var(axis=-1, ddof=1) / within).astype(float)


def _ess(chains: np.ndarray) -> np.ndarray:
    """By Geyer's initial monotone sequence."""
    from scipy import fft

    count, length = chains.shape[-2:]
    means = chains.mean(axis=-1, keepdims=True)
    padded = fft.next_fast_len(2 * length, real=True)
    spectrum = fft.rfft(chains - means, padded)
    covariance = fft.irfft((spectrum.real**2 + spectrum.imag**2).mean(axis=-2), padded)[..., :length] / length
    total = covariance[..., :1] + means.var(axis=-2, ddof=1)
    correlation = 1 - (covariance[..., :1] * length / (length - 1) - covariance) / total
    correlation[..., 0] = 1
    pairs = correlation[..., : length // 2 * 2].reshape(*correlation.shape[:-1], -1, 2).sum(axis=-1)
    time = 2 * np.maximum(np.minimum.accumulate(pairs, axis=-1), 0).sum(axis=-1) - 1
    return count * length / np.maximum(time.astype(float), 1 / np.log10(count * length))


@np.errstate(invalid="ignore", divide="ignore", over="ignore")
def diagnose(draws: np.ndarray, ordered: np.ndarray) -> Diagnostics:
    """From draws of shape (..., chains, draws), and the same pooled and sorted. NaN for a constant."""
    chains, count = _halves(draws), ordered.shape[-1]
    low, median, high = (ordered[..., int(share * (count - 1)), None, None] for share in (0.05, 0.5, 0.95))
    bulk = _rank_normalised(chains)
    rhat = np.fmax(_rhat(bulk), _rhat(_rank_normalised(np.abs(chains - median))))
    tails = np.minimum(_ess((chains <= low).astype(np.float32)), _ess((chains <= high).astype(np.float32)))
    sd = ordered.std(axis=-1, ddof=1)
    scaled = ((chains - median) / sd[..., None, None]).astype(np.float32)
    return Diagnostics(rhat, _ess(bulk), tails, sd / np.sqrt(_ess(scaled)))
