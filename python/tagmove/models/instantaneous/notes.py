"""What the model says of its rates and assumptions, and what it warns of."""

from collections.abc import Mapping, Sequence

import numpy as np

from tagmove.data.cohorts import TAGS_AT_RELEASE, TAGS_RETURNED, Cohorts
from tagmove.errors import IdentifiabilityWarning, some, warn
from tagmove.models.cohorts import POOLED_FLEETS
from tagmove.models.instantaneous.calendar import EVEN
from tagmove.models.instantaneous.options import RATES
from tagmove.models.instantaneous.sources import Source
from tagmove.models.instantaneous.structure import InstantaneousStructure
from tagmove.models.notes import unused_in_table, unused_options
from tagmove.models.rate_designs import NOT_IN_A_RATE
from tagmove.rates.rate import Rate
from tagmove.results.container import recorded
from tagmove.results.maximum import MaximumLikelihood
from tagmove.results.rate_sets import Result
from tagmove.tables.table import Label

_NEAR_UNDERFLOW = 1e-290  # the program holds a probability at 1e-300
_TIMING = {
    "after": "fish move at the end of each step",
    "before": "fish move at the start of each step",
    "continuous": "fish move in continuous time",
}


def description(structure: InstantaneousStructure) -> str:
    parts = []
    for name, design in structure.designs.items():
        if name in structure.designs.assumed or design.spec.is_trivial:
            continue
        given = structure.options.stated(name)
        text = repr(design.rate).replace(f"by={list(design.rate.by)}", f"by={list(design.stated.by)}", 1)
        parts.append(f"{design.spec.name}={text if isinstance(given, Rate | None) else format(given, 'g')}")
    if not structure.options.is_multinomial:
        parts.append(f"likelihood={structure.options.likelihood!r}")
    if (dispersion := structure.options.known_dispersion) not in (None, np.inf):
        parts.append(f"dispersion={dispersion:g}")
    return f"InstantaneousRates({', '.join(parts)})"


def assumptions(structure: InstantaneousStructure) -> list[str]:
    lines = [f"instantaneous rates are {structure.calendar.unit}"]
    assumed = [name for name in structure.designs.assumed if name != "hooking_mortality" or structure.has_releases]
    if assumed:
        lines.append("assumed: " + ", ".join(f"{name}={structure.designs.roles[name].assumed}" for name in assumed))
    if shared := structure.shared_names:
        lines.append(f"in fit, the cells of each of these vary around one level: {some(shared)}")
    if len(structure.regions) > 1:
        lengths = structure.profiles.length
        is_uneven = structure.timing != "continuous" and lengths.max() > EVEN * lengths.min()
        lines.append(_TIMING[structure.timing] + (", as much in a short one as in a long one" if is_uneven else ""))
    if structure.finds_carcasses:
        carcass = "can be found later" if structure.carcass_stays else "is never found"
        lines.append(f"a fish found dead by a search was not harvested; a carcass that is missed {carcass}")
    if structure.has_transmitters:
        lines.append("transmitters do not fail or leave the regions before their last occasion")
    for number, source in enumerate(structure.sources, 1):
        of_which = f" in data set {number}" if len(structure.sources) > 1 else ""
        unsearched = [region for i, region in enumerate(structure.regions) if i not in source.regions]
        if unsearched:
            lines.append(f"data set {number} has no searches in {some(unsearched)}")
        if source.rows.max_liberty:
            lines.append(
                f"a tag{of_which} that came back after {source.rows.max_liberty} steps counts as never recovered"
            )
        if source.time_left is not None:
            lines.append(f"each fish{of_which} is at large from its own date of release")
        if structure.fleets and not source.is_telemetry and not source.tells_fleets:
            lines.append(f"data set {number} has no fleets, so each return may be from any")
        if structure.has_releases and not source.is_telemetry and not source.tells_fates:
            lines.append(f"data set {number} has no fates, so each return may be of a harvested or a released fish")
    return lines + structure.designs.baseline_notes()


def unused(structure: InstantaneousStructure) -> list[str]:
    designs, lines, reasons = structure.designs, [], {}
    for source in structure.sources:
        lines += [f"pooled over {name}: {some(labels, 6)}" for name, labels in _pooled(structure, source).items()]
    for option, variable in {"periods": "period", "ages": "age"}.items():
        if variable not in designs.used:
            reasons[option] = f"{variable} is {NOT_IN_A_RATE}"
    for name in (name for name in RATES if name not in designs):
        reasons[name] = f"there are no {'transmitters' if name == 'detection' else 'tags'} that it acts on"
    if not structure.has_releases:
        reasons["hooking_mortality"] = "no fish are released"
    if structure.options.likelihood != "negative_binomial":
        reasons["dispersion"] = f"the likelihood is {structure.options.likelihood}"
    if not structure.finds_carcasses:
        reasons["missed_carcass"] = "no histories have a code for found dead"
    lines += [*designs.unused_notes(), *unused_options(structure.options, reasons)]
    return lines + unused_in_table(structure.effort.unused if structure.effort else [], "effort")


def warn_of_design(structure: InstantaneousStructure) -> None:
    for source in structure.sources:
        for name, labels in _pooled(structure, source).items():
            harm = POOLED_FLEETS if name == "fleet" else "If their rates or reporting differ, the estimates are biased."
            warn(
                f"The model is pooled over {name}: {some(labels, 6)}. {harm} Let a rate vary, as in "
                f"reporting=tm.Rate(by=[{name!r}]). To confirm the pooling, give it returns.pool({name!r})."
            )
    options = structure.options
    if "reporting" in structure.designs.assumed:
        warn(
            "Every harvested fish is taken to have been reported, so the fish that vanish count as natural deaths. "
            "Confirm that with reporting=1, or give the share that is reported."
        )
    if options.dispersion is not None and options.likelihood != "negative_binomial":
        warn("dispersion has no effect without likelihood='negative_binomial'. Give that too, or leave it out.")
    for option, variable in {"periods": "period", "since_release": "since_release"}.items():
        if getattr(options, option) is not None and variable not in structure.designs.used:
            warn(
                f"{option} has no effect, since no rate varies by it. Put {variable!r} in a rate's by, or leave it out."
            )
    if structure.effort and "time" not in structure.designs["fishing_mortality"].grid.by:
        structure.effort.warn_if_past_end(structure.calendar)
    structure.designs.warn_of_uncentred_powers()


def warn_if_confounded(structure: InstantaneousStructure, result: Result) -> None:
    """Say so if the data cannot tell M from F, and say which tags would."""
    is_maximum = isinstance(result, MaximumLikelihood)
    if isinstance(result, MaximumLikelihood):
        flagged = result.unidentifiable
    else:
        flagged = recorded(result, "unidentifiable") or ()
    confounded = {name.partition("[")[0] for name in flagged}
    is_free = {name: bool(design.grid.free.any()) for name, design in structure.designs.items()}
    if not (is_free["natural_mortality"] and is_free["fishing_mortality"]) or structure.finds_carcasses:
        return

    def has_prior(name: str) -> bool:
        """A maximum takes no account of one."""
        return structure.designs[name].rate.prior is not None and not is_maximum

    def is_known(name: str) -> bool:
        """In some cell, or as the data have no fish that it acts on."""
        if name not in structure.designs:
            return True
        return has_prior(name) or bool((structure.designs[name].grid.fixed_values > 0).any())

    is_reporting_known = len(structure.fleets) > 1 or is_known("reporting")
    transmitters = "transmitters whose carcasses are found (tm.Histories with dead=)"
    if "reporting" not in structure.designs:
        problem = "A transmitter that vanishes may have met either death"
        remedy = f"reward tags, the harvest_date of each fish that was reported, or {transmitters}"
    elif len(structure.fleets) > 1 and (unpinned := _unpinned_fleets(structure, is_maximum)):
        if is_known("natural_mortality") and "natural_mortality" not in confounded:
            return
        problem = (
            f"For the fleets {some(unpinned)} the returns give only F times reporting, so their F is confounded with "
            "their reporting and with M"
        )
        remedy = (
            "the reporting or the F of each, or a prior in fit; or, if one fleet's reporting is known, each fleet's "
            "share of the catch as effort, with fishing_mortality=tm.Rate(by=['time'])"
        )
    elif not (has_prior("fishing_mortality") or (is_reporting_known and is_known("tag_survival"))):
        if is_known("natural_mortality") and "natural_mortality" not in confounded:
            return
        name = "tag_survival" if is_reporting_known else "reporting"
        problem = (
            f"Tag returns give total mortality, and F times {name}; at best, changes in F tell the rest, and weakly"
        )
        remedy = f"{transmitters}, or give {name} a known value, or a prior in fit"
        if name == "reporting":
            remedy = f"reward tags (reporting=tm.Rate(by=['group'], fixed={{'reward': 1}})), or {remedy}"
    elif (structure.profiles.tags < 2).all() and not all(
        is_known(name) or not is_free.get(name) for name in ("shedding", "tag_retention")
    ):
        problem = "Single tags that are lost look like natural deaths"
        remedy = f"double tags ({TAGS_AT_RELEASE})"
    else:
        return
    warn(f"These data cannot separate natural from fishing mortality. {problem}. Add {remedy}.", IdentifiabilityWarning)


def _unpinned_fleets(structure: InstantaneousStructure, is_maximum: bool) -> list[Label]:
    """Those whose F the returns cannot tell from their reporting. A fleet pins any that share either rate with it."""
    designs = [structure.designs[name] for name in ("fishing_mortality", "reporting")]
    is_pinned = np.zeros(len(structure.fleets), bool)
    for design in designs:
        grid = design.grid
        is_known = grid.fixed_values[:, 0] > 0
        if design.rate.prior is not None and not is_maximum:
            is_known |= grid.has_own_prior[grid.shared]
        if "fleet" in grid.names:
            fleet = np.unravel_index(np.arange(len(is_known)), grid.shape)[grid.names.index("fleet")]
            is_pinned[fleet[is_known]] = True
        else:
            is_pinned |= is_known.any()
    if is_pinned.any() and any("fleet" not in design.variables for design in designs):
        return []
    return [fleet for fleet, pinned in zip(structure.fleets, is_pinned, strict=True) if not pinned]


def warn_of_underflow(probabilities: np.ndarray) -> None:
    if probabilities.min(initial=1) < _NEAR_UNDERFLOW:
        warn(
            "At these estimates some fish's record has a chance too small to compute, so they are not to be trusted. "
            "Look for a fish that is found after a very long absence, and censor it or let detection vary."
        )


def _pooled(structure: InstantaneousStructure, source: Source) -> Mapping[str, Sequence[Label]]:
    if not isinstance(source.data, Cohorts):
        return {}
    return source.data.pooled({*structure.designs.used, "fate", TAGS_AT_RELEASE, TAGS_RETURNED})
