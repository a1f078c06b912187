"""The door from files and tables to `Histories`."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from tagmove.data.encounters import check_encounters
from tagmove.data.histories import Histories
from tagmove.data.state_codes import OtherCodes, StateNames, UncertainCodes
from tagmove.facade import wrapped
from tagmove.formats import history_layouts
from tagmove.formats.occasions import Intervals, Occasions
from tagmove.tables.reading import Source
from tagmove.tables.table import Label


def read_histories(
    source: Source,
    *,
    layout: str | None = None,
    groups: Sequence[Label] | None = None,
    covariates: Sequence[str] | None = None,
    varying: Sequence[str] = (),
    columns: Mapping[str, str] | None = None,
    ignore: Sequence[str] = (),
    states: StateNames | None = None,
    dead: Label | None = None,
    censored: Label | None = None,
    uncertain: UncertainCodes | None = None,
    occasions: Occasions | None = None,
    intervals: Intervals | None = None,
    unsampled: Sequence[Label] = (),
    simulated: bool = False,
) -> Histories:
    """Read encounter histories from a MARK ``.inp`` file, a table file or a DataFrame.

    Parameters
    ----------
    source
        A table may also have the columns ``animal, count, group, last, lost`` and covariates.
        A file may have no header, or E-SURGE's.
    layout
        Found from the content unless given. ``"inp"``: MARK's live encounters. ``"strings"``: a
        ``history`` column. ``"wide"``: a column for each occasion. ``"long"``: a row for each
        sighting, with ``animal, time`` and, if there are several, ``state``. Giving it also confirms
        that the data are live encounters, where they look like another of MARK's data types.
        Two more are never guessed. ``"live_dead"``: MARK's LD pairs, of joint data or of recoveries
        alone. ``"known_fate"``: LD pairs in which ``00`` means not watched. Both get one more
        occasion, which ends the last interval.
    groups
        Names for the count columns of an ``.inp`` file that has more than one. By default, its ``glabel``s.
    covariates
        Names for the covariate columns of an ``.inp`` file. For a table, the columns to keep as
        covariates; by default, all that have no other use.
    varying
        Covariates of animals that change over time. ``["weight"]`` names a column of a long table, or
        else the columns ``weight_1, weight_2, ...``. A gap takes the animal's last known value.
    columns
        Your headers for ours, such as ``{"animal": "PIT"}``.
    ignore
        Headers of columns to leave unused.
    states, dead, censored, uncertain, occasions, intervals, unsampled, simulated
        As in `Histories`.
    """
    others = OtherCodes.of(dead, censored, uncertain)
    request = history_layouts.Request.of(
        layout=layout,
        groups=groups,
        covariates=covariates,
        columns=columns,
        ignore=ignore,
        states=states,
        occasions=occasions,
        intervals=intervals,
        unsampled=unsampled,
        varying=varying,
    )
    found = history_layouts.read(source, request)
    encounters = check_encounters(
        found.written,
        states=states,
        occasions=found.occasions,
        intervals=found.intervals,
        unsampled=unsampled,
        others=others,
        simulated=simulated,
    )
    if found.row_names is not None:
        encounters = replace(encounters, rows=encounters.rows.assign(animal=found.row_names))
    return wrapped(Histories, encounters)
