"""The Cormack-Jolly-Seber model along a river, with arrays in place of times."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, cast

import pandas as pd

from tagmove.facade import inside
from tagmove.inference.blocks import Quantities
from tagmove.models.arnason_schwarz.definition import MultistateDefinition
from tagmove.models.arnason_schwarz.options import MultistateOptions
from tagmove.models.defaults import Prior
from tagmove.rates.rate import Rate
from tagmove.tables.table import Label
from tagmove.telemetry.cumulative import ATTRIBUTE, Reaches
from tagmove.telemetry.prepared import classified
from tagmove.telemetry.rivers import SITE, RiverStudy

_JEFFREYS = 0.5  # the Beta shape of his prior


@dataclass(frozen=True, kw_only=True)
class _RiverOptions(MultistateOptions):
    reaches: Reaches


class RiverDefinition(MultistateDefinition):
    """Its results carry the river, for `cumulative_survival`."""

    def derived(self, quantities: Quantities) -> Quantities:
        reported = super().derived(quantities)
        reaches = cast(_RiverOptions, self.options).reaches
        return reported | {"survival": reported["survival"].assign_attrs({ATTRIBUTE: reaches.to_text()})}


def definition(river: RiverStudy, by: str | None, options: Mapping[str, Any]) -> RiverDefinition:
    histories = classified(river.histories, by)
    classes = [] if by is None else [by]
    dims = list(dict.fromkeys([SITE, *classes] if len(river.first) > 1 else classes))
    cohorts = inside(histories).covariates[dims].drop_duplicates().to_dict("records") if dims else [{}]
    sites = [cohort.get(SITE, next(iter(river.first))) for cohort in cohorts]
    reaches = Reaches(
        arrays=list(river.arrays),
        cohorts=[{dim: str(label) for dim, label in cohort.items()} for cohort in cohorts],
        first=[river.first[site] for site in sites],
        kilometres=[river.lengths[site].tolist() for site in sites if river.lengths],
    )

    survival = options.get("survival") or Rate(by=[*dims, "time"])
    if isinstance(survival, Rate) and survival.prior is None:
        # A uniform prior would add about one death to every reach, however short.
        prior = Prior((1, 1 / len(river.arrays)))
        if prior[1] < _JEFFREYS:
            prior.remedy = (
                "That prior suits survival over the whole river. For single reaches give its tm.Rate "
                f"prior=(1, {_JEFFREYS}), or confirm the default with prior=(1, {prior[1]:.3g})."
            )
        survival = replace(survival, prior=prior)
    detection = options.get("detection") or Rate(by=[*classes, "time"])
    met = pd.DataFrame(cohorts, index=range(len(cohorts))).assign(first=reaches.first)
    starts = histories.times[:-1]
    ends = histories.times[1:]
    between_lines = starts[-1:] if river.has_two_lines else ()
    rates = {"survival": _pinned(survival, met, starts, between_lines), "detection": _pinned(detection, met, ends, ())}
    return RiverDefinition(histories, _RiverOptions(**{**options, **rates}, reaches=reaches))


def _pinned(rate: Rate, met: pd.DataFrame, times: tuple[Label, ...], certain: tuple[Label, ...]) -> Rate:
    """The rate, held at 1 at the ``certain`` times and wherever no fish was released in time to meet it."""
    if not isinstance(rate, Rate) or rate.fixed is not None:
        return rate
    dims = [dim for dim in met.columns.drop("first") if dim in rate.by and "time" in rate.by]
    cells = pd.DataFrame({"time": times, "step": range(len(times)), "first": 0})
    if dims:
        every_cohort = pd.MultiIndex.from_product([met[dim].unique() for dim in dims], names=dims).to_frame(index=False)
        first = every_cohort.merge(met.groupby(dims, as_index=False)["first"].min(), how="left")
        cells = first.merge(cells.drop(columns="first"), how="cross")
    held = cells[~(cells["step"] >= cells["first"]) | cells["time"].isin(certain)]
    return replace(rate, fixed=held[[*dims, "time"]].assign(value=1)) if len(held) else rate
