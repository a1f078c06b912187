"""The exact log-likelihood against which an interpolation is checked.

It is the pass of ``stan/arnason_schwarz_exact.stan`` for the models that can be pooled. In NumPy, a few
evaluations take a small part of the time and memory that loading that program would.
"""

from itertools import pairwise

import numpy as np

from tagmove.models.arnason_schwarz.structure import Structure, Values


def log_likelihood(structure: Structure, values: Values) -> float:
    """``values`` has one set of rates, with or without a leading axis."""
    size, gaps = len(structure.states.labels), structure.gaps
    tables = {name: each.in_contexts().reshape(-1, each.design.spec.width) for name, each in values.items()}
    length = (gaps["stop"] - gaps["start"]).to_numpy()
    order = np.argsort(-length, kind="stable")  # so that the gaps still open are always the first
    profile, start, origin, to, count = (gaps[c].to_numpy()[order] for c in ("profile", "start", "from", "to", "count"))
    n_open = len(length) - np.cumsum(np.bincount(length))

    alive, dead, total = np.eye(size)[origin], np.zeros(len(order)), 0.0
    for taken, (n, n_later) in enumerate(pairwise(n_open)):
        regimes = structure.timelines[profile[:n], start[:n] + taken]
        survival, movement, detection = (
            tables[name].take(structure.contexts[name].take(regimes, axis=0), axis=0)
            for name in ("survival", "movement", "detection")
        )
        survivors = alive[:n] * survival[..., 0]
        dead = (dead[:n] + np.einsum("gs->g", alive[:n] - survivors)) * (to[:n] < 0)
        arrived = np.einsum("gs,gst->gt", survivors, movement)
        seen = arrived * detection[..., 0]
        alive = arrived - seen

        chance = dead + np.einsum("gs->g", alive)  # of being missed in this step, given the steps before
        sighted = n_later + np.flatnonzero(to[n_later:n] >= 0)
        chance[sighted] = seen[sighted, to[sighted]]
        with np.errstate(divide="ignore", invalid="ignore"):
            total += count[:n] @ np.log(chance)
            alive, dead = alive / chance[:, None], dead / chance
    return float(total)
