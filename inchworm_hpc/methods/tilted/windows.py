"""What the windows in time, and the bands that are left out, take from the spectrum of a Green's function.

Functions are [run, mode, (lesser, greater), lag]. Errors are shares of the peak of a mode's spectrum.
"""

from collections.abc import Sequence

import numpy as np
import scipy

from inchworm_hpc.methods.tilted.bands import Band
from inchworm_hpc.methods.tilted.pieces import Piece

#: A loss stands out by so many standard errors, which noise alone reaches at one of some thousand frequencies.
_STANDS_OUT = 4.0
#: The standard errors are averaged over so many frequencies, since each is rough with few runs.
_NEIGHBOURS = 33


def within_windows(sums: np.ndarray, pieces: Sequence[Piece], bands: Sequence[Band]) -> np.ndarray:
    """What the pieces of one order would leave of sums[sum, lag]."""
    kept, lags = np.zeros_like(sums), np.arange(sums.shape[1])
    for piece in sorted(pieces, key=lambda piece: -piece.band):
        window = np.maximum(1 - (lags / piece.tilt.window) ** 4, 0) ** 16  # as in the walker's `window_at`
        kept = bands[piece.band].joined_with_nodes(kept, sums * window)
    return kept


def _spectra(functions: np.ndarray) -> np.ndarray:
    """[run, mode, frequency], but for a factor."""
    retarded = functions[:, :, 1] - functions[:, :, 0]
    retarded[..., 0] /= 2
    return scipy.fft.ifft(retarded, 2 * retarded.shape[-1]).imag


def _beside_peaks(values: np.ndarray, sizes: np.ndarray) -> float:
    """The largest of sizes[mode], each over the peak of that mode's spectrum."""
    peaks = np.abs(_spectra(values).mean(0)).max(1)
    return float(np.max(sizes / np.where(peaks, peaks, 1)))


def noise_of(values: np.ndarray, term: np.ndarray) -> float:
    """The root mean square of the standard error that a term adds to a spectrum. It is inf with one run."""
    if len(term) == 1:
        return np.inf
    return _beside_peaks(values, np.sqrt(_spectra(term).var(0).mean(1) / (len(term) - 1)))


def window_error(values: np.ndarray, lost: np.ndarray) -> float:
    """The most that the windows take of a spectrum.

    What stands in for the loss is noisy. It counts where it stands out of its noise, which the error bars hold anyway.
    """
    losses = _spectra(lost)
    variances = losses.var(0) / max(len(losses) - 1, 1)
    noise = np.sqrt(np.abs(scipy.ndimage.uniform_filter1d(variances, _NEIGHBOURS, mode="wrap")))
    seen = np.maximum(np.abs(losses.mean(0)) - _STANDS_OUT * noise, 0).max(1)
    return _beside_peaks(values, seen)
