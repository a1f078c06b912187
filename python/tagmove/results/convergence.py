"""R-hat and effective sample sizes (Vehtari et al. 2021, Bayesian Analysis 16:667-718) of many quantities at once.

They equal ArviZ's, which takes the quantities one by one and would need a quarter of the time of a fit.
Draws have the axes (quantity, chain, draw).
"""

import os
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from scipy import fft
from scipy.special import ndtri

COLUMNS = ("ess_bulk", "ess_tail", "r_hat")
_FEWEST_DRAWS = 4  # two for each half of a split chain
_TAILS = (0.05, 0.95)
_NUMBERS_AT_ONCE = 50_000  # so that the working arrays stay in the processor's cache


def diagnostics(draws: np.ndarray) -> np.ndarray:
    """A row for each quantity, with the `COLUMNS`. They are NaN where the draws are too few or hold a NaN."""
    table = np.full((len(draws), len(COLUMNS)), np.nan)
    _, n_chains, n_draws = draws.shape
    if n_draws < _FEWEST_DRAWS:
        return table
    complete = np.flatnonzero(~np.isnan(draws).any(axis=(1, 2)))
    step = max(_NUMBERS_AT_ONCE // (n_chains * n_draws), 1)

    def fill(first: int) -> None:
        rows = complete[first : first + step]
        with np.errstate(invalid="ignore", divide="ignore"):
            table[rows] = _diagnostics(draws[rows].astype(float))

    with ThreadPoolExecutor(os.cpu_count()) as pool:
        list(pool.map(fill, range(0, len(complete), step)))
    return table


def ess_of_mean(draws: np.ndarray) -> np.ndarray:
    if draws.shape[-1] < _FEWEST_DRAWS:
        return np.full(len(draws), np.nan)
    with np.errstate(invalid="ignore", divide="ignore"):
        return _effective_size(_halved(draws))


def _diagnostics(draws: np.ndarray) -> np.ndarray:
    halves = _halved(draws)
    scores = _normal_scores(halves)
    limits = np.quantile(draws, _TAILS, axis=(1, 2), keepdims=True)
    ess_tail = np.minimum(*(_effective_size((halves <= limit).astype(float)) for limit in limits))
    if draws.shape[1] == 1:
        r_hat = np.full(len(draws), np.nan)
    else:
        folded = np.abs(halves - np.median(halves, axis=(1, 2), keepdims=True))
        r_hat = np.fmax(_r_hat(scores), _r_hat(_normal_scores(folded)))
    return np.column_stack([_effective_size(scores), ess_tail, r_hat])


def _halved(draws: np.ndarray) -> np.ndarray:
    """Each half of a chain as a chain, so that a drift shows as disagreement."""
    half = draws.shape[-1] // 2
    return np.concatenate([draws[..., :half], draws[..., -half:]], axis=1)


def _normal_scores(draws: np.ndarray) -> np.ndarray:
    """Each draw's rank among all chains, as a normal quantile. Ties share the mean of their ranks."""
    flat = draws.reshape(len(draws), -1)
    size = flat.shape[1]
    order = np.argsort(flat, axis=1)
    ordered = np.take_along_axis(flat, order, axis=1)

    opens_tie = np.ones(flat.shape, bool)
    opens_tie[:, 1:] = ordered[:, 1:] != ordered[:, :-1]
    starts = np.flatnonzero(opens_tie)
    lengths = np.diff(starts, append=flat.size)
    doubled_positions = np.repeat(2 * (starts % size) + lengths - 1, lengths).reshape(flat.shape)

    ranks = 1 + np.arange(2 * size - 1) / 2
    scores = np.empty(flat.shape)
    np.put_along_axis(scores, order, ndtri((ranks - 3 / 8) / (size + 1 / 4))[doubled_positions], axis=1)
    return scores.reshape(draws.shape)


def _r_hat(draws: np.ndarray) -> np.ndarray:
    n_draws = draws.shape[-1]
    within = draws.var(axis=2, ddof=1).mean(axis=1)
    between = draws.mean(axis=2).var(axis=1, ddof=1)
    return np.sqrt((n_draws - 1) / n_draws + between / within)


def _effective_size(draws: np.ndarray) -> np.ndarray:
    size = draws[0].size
    time = np.maximum(_autocorrelation_time(_autocorrelations(draws)), 1 / np.log10(size))
    is_constant = np.ptp(draws, axis=(1, 2)) < np.finfo(float).resolution
    return np.where(is_constant, size, size / time)


def _autocorrelations(draws: np.ndarray) -> np.ndarray:
    """By quantity and lag, pooled over the chains."""
    n_draws = draws.shape[-1]
    means = draws.mean(axis=2, keepdims=True)
    padded = fft.next_fast_len(2 * n_draws, real=True)
    spectrum = fft.rfft(draws - means, padded)
    power = (spectrum.real**2 + spectrum.imag**2).mean(axis=1)
    covariances = fft.irfft(power, padded)[:, :n_draws] / n_draws

    within = covariances[:, :1] * n_draws / (n_draws - 1)
    overall = covariances[:, :1] + means.var(axis=1, ddof=1)
    correlations = 1 - (within - covariances) / overall
    correlations[:, 0] = 1
    return correlations


def _autocorrelation_time(correlations: np.ndarray) -> np.ndarray:
    """Geyer's estimate: lags are summed in pairs, made to fall, and cut at the first pair that is not positive."""
    n_pairs = max((correlations.shape[1] - 1) // 2, 1)
    evens = correlations[:, : 2 * n_pairs : 2]
    pairs = evens + correlations[:, 1 : 2 * n_pairs : 2]
    is_last = pairs <= 0
    is_last[:, -1] = True
    quantity = np.arange(len(pairs))
    cut = is_last.argmax(axis=1)

    falling = np.minimum.accumulate(pairs, axis=1)
    total = (falling * (np.arange(n_pairs) < cut[:, None])).sum(axis=1)
    # The even lag at the cut steadies the estimate for chains that alternate.
    even_at_cut = evens[quantity, cut]
    counts = (even_at_cut > 0) | (pairs[quantity, cut] >= 0)
    return 2 * total - 1 + np.where(counts, even_at_cut, 0)
