"""Rank maxima by AICc or QAICc, and average their estimates (Burnham & Anderson 2002)."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import ndtri, softmax

from tagmove.arguments import check_interval
from tagmove.errors import DataError, some, warn
from tagmove.facade import inside
from tagmove.results import overdispersion as factors
from tagmove.results.delta_method import scale_of, wald
from tagmove.results.flags import AT_BASELINE, cell_names, chosen_names, flag_simulated, is_simulated
from tagmove.results.maximum import BOUNDARY, FIXED, NOT_IDENTIFIABLE, MaximumLikelihood

Maxima = Mapping[str, MaximumLikelihood]
HELD = "held"  # an attribute of a predicted rate: the covariates that change over time, and are held still in it
_NO_WEIGHT = 1e-4  # a model with less cannot mark an average


def rank(maxima: Maxima, overdispersion: float | None) -> pd.DataFrame:
    """The table of ``tm.compare``."""
    _check_same_data(maxima)
    factor = _factor(maxima, overdispersion)
    table = pd.DataFrame(
        [(each.n_parameters, each.sample_size, -2 * each.log_likelihood) for each in maxima.values()],
        pd.Index(list(maxima), name="model"),
        ["n_parameters", "sample_size", "deviance"],
    )
    size = table["sample_size"]
    count = table["n_parameters"]
    small_sample = (2 * count * (count + 1) / (size - count - 1)).where(size > count + 1, np.inf)
    if np.isinf(small_sample).all():
        raise DataError("Every model has as many parameters as there are observations, so AICc is undefined.")
    criteria = {"aic": table["deviance"] + 2 * count, "aicc": table["deviance"] + 2 * count + small_sample}
    if factor > 1 or overdispersion is not None:
        criteria["qaicc"] = table["deviance"] / factor + 2 * count + small_sample
    table = table.assign(**criteria, **{f"delta_{name}": values - values.min() for name, values in criteria.items()})
    deciding = list(criteria)[-1]
    table["weight"] = softmax(-table[deciding] / 2)
    table["warnings"] = [_warnings(each) for each in maxima.values()]
    return flag_simulated(
        table.sort_values(deciding, kind="stable"), any(is_simulated(each.attrs) for each in maxima.values())
    )


def average(
    maxima: Maxima,
    names: str | Sequence[str] | None = None,
    *,
    overdispersion: float | None = None,
    interval: float = 0.95,
) -> pd.DataFrame:
    """Average the estimates of several maxima, by the weights of `compare`.

    Parameters
    ----------
    maxima
        Named results of ``maximize`` on the same data, or of methods such as ``predict`` on those.
    names
        The variables to average; by default, all that every model reports. A rate that one model
        holds constant counts for each cell that another tells apart.
    overdispersion
        As in `compare`. It widens the standard errors too.
    interval
        The probability inside the confidence limits.

    Returns
    -------
    DataFrame
        ``estimate, se, lower, upper, note``, as from `summary`. The standard error is unconditional:
        it includes the spread between the models.
    """
    if not isinstance(maxima, Mapping) or not maxima:
        raise DataError("average takes a dict of named results of maximize, such as {'full': a, 'constant': b}.")
    interval = check_interval(interval)
    ranking = rank(maxima, overdispersion)
    for model, text in ranking["warnings"][ranking["weight"] > _NO_WEIGHT].items():
        if text:
            warn(f"The average rests on {model!r}. {text}")
    weights = ranking["weight"][list(maxima)].to_numpy()
    widening = np.sqrt(_factor(maxima, overdispersion) / next(iter(maxima.values())).overdispersion)
    tables = [_averaged(name, maxima, weights, widening, interval) for name in _to_average(maxima, names)]
    return flag_simulated(
        pd.concat(tables).rename_axis("parameter"), any(is_simulated(each.attrs) for each in maxima.values())
    )


def _averaged(name: str, maxima: Maxima, weights: np.ndarray, widening: float, interval: float) -> pd.DataFrame:
    parts = _lined_up(name, maxima)
    for model, maximum in maxima.items():
        if (held := inside(maximum).perturbed[name].attrs.get(HELD)) and {"interval", "time"} & set(parts.dims):
            warn(
                f"In {model!r}, {name} is predicted at set values of {held}, and not at each time's own, so the "
                "average flattens its change over time. Report the models side by side, with their weights."
            )
    estimates, errors, on_bound, loose = (parts[part].values for part in ("estimate", "se", "boundary", "loose"))
    weights = weights.reshape(-1, *[1] * (estimates.ndim - 1))
    counts = weights > _NO_WEIGHT
    estimate = (weights * estimates).sum(axis=0)
    variance = (weights * ((widening * np.nan_to_num(errors)) ** 2 + (estimates - estimate) ** 2)).sum(axis=0)
    unknown = (loose & counts).any(axis=0)
    se = np.where(unknown | (np.isnan(errors) & counts).any(axis=0), np.nan, np.sqrt(variance))
    se = np.where(se < 1e-12 * np.abs(estimate), 0, se)
    scale = scale_of(inside(next(iter(maxima.values()))).perturbed[name])
    limits = wald(estimate, se, scale, interval)
    # Limits on the logit or log scale say nothing at a bound, so there they are symmetric, and cut off.
    bounded = (on_bound & counts).any(axis=0)
    low, high = {"logit": (0, 1), "log": (0, np.inf), "linear": (-np.inf, np.inf)}[scale]
    lower, upper = np.where(bounded, np.clip(wald(estimate, se, "linear", interval), low, high), limits)
    columns = {
        "estimate": np.where(unknown, np.nan, estimate),
        "se": se,
        "lower": lower,
        "upper": upper,
        "note": np.select([unknown, bounded, se == 0], [NOT_IDENTIFIABLE, BOUNDARY, FIXED], ""),
    }
    cells = cell_names(name, parts["estimate"], ("_model",))
    return pd.DataFrame({key: np.ravel(values) for key, values in columns.items()}, cells)


def _lined_up(name: str, maxima: Maxima) -> xr.Dataset:
    """Each model's estimates, errors and marks, over the dims that any of them has."""
    each_model = []
    for maximum in maxima.values():
        delta = inside(maximum)
        found = delta.by_name[name]
        template = delta.perturbed[name].isel(sample=0).reset_coords(drop=True)
        # On a bound, the width of the profile's interval stands in for a standard error.
        from_profile = np.ptp(delta.limits(name, 0.95), axis=0) / ndtri(0.975)
        parts = {
            "estimate": found.estimate,
            "se": np.where(found.boundary, from_profile, found.se),
            "boundary": found.boundary,
            "loose": found.unidentifiable,
        }
        each_model.append(xr.Dataset({part: template.copy(data=np.array(values)) for part, values in parts.items()}))
    labels: dict[object, pd.Index] = {}
    for model in sorted(each_model, key=lambda model: -len(model.sizes)):
        for dim in model["estimate"].dims:
            if set(labels.setdefault(dim, model.get_index(dim))) != set(model.get_index(dim)):
                raise DataError(f"The models give {name} for different classes of {dim}, so it cannot be averaged.")
    dims = sorted(labels, key=lambda dim: dim in ("origin", "destination"))  # a matrix comes last
    ordered = [model.reindex({dim: labels[dim] for dim in model.dims}) for model in each_model]
    return xr.concat(xr.broadcast(*ordered), "_model").transpose("_model", *dims)


def _to_average(maxima: Maxima, names: str | Sequence[str] | None) -> list[str]:
    reported = [list(inside(each).by_name) for each in maxima.values()]
    shared = [name for name in reported[0] if all(name in others for others in reported)]
    wanted = chosen_names(shared, names)
    totals = [name for name in wanted if any(AT_BASELINE in inside(m).perturbed[name].attrs for m in maxima.values())]
    baselines = [name for name in wanted if name in totals or any(f"{name}_effect" in each for each in reported)]
    if baselines:
        problem = (
            f"{some(baselines)} is only a baseline in a model with effects, so it cannot be averaged. "
            "Give model.predict(maximum, ...) in that model's place, with the covariates that you want."
        )
        if totals:
            problem += f" That gives the rates, and not {some(totals)}."
        if names is not None or baselines == wanted:
            raise DataError(problem)
        warn(problem)
    return [name for name in wanted if name.removesuffix("_effect") not in baselines]


def _factor(maxima: Maxima, given: float | None) -> float:
    own = factors.shared({name: each.overdispersion for name, each in maxima.items()})
    if given is None:
        return own
    factor = factors.validate(given)
    if own != 1 and not factors.same(own, factor):
        raise DataError(f"The models were maximized with overdispersion={own:g}, not {factor:g}. Leave it out here.")
    return factor


def _check_same_data(maxima: Maxima) -> None:
    for name, each in maxima.items():
        if not isinstance(each, MaximumLikelihood):
            raise DataError(f"{name!r} is not a result of maximize. Maxima can be set only beside other maxima.")
    (first, reference), *others = maxima.items()
    for name, other in others:
        if inside(other).fingerprint != inside(reference).fingerprint:
            raise DataError(
                f"{first!r} and {name!r} were fitted to different data, or count different observations, so their "
                "criteria cannot be compared. Fit every model to the same observations."
            )


def _warnings(maximum: MaximumLikelihood) -> str:
    problems = [] if maximum.converged else ["The search did not end at a maximum."]
    return " ".join([*problems, *(["A rival maximum fits nearly as well."] if maximum.rivals else [])])
