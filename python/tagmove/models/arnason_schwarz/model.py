"""Options, labels and derived quantities for ``stan/arnason_schwarz.stan``."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from tagmove import arguments, engines
from tagmove.arguments import check_choice, whole
from tagmove.data.histories import Histories
from tagmove.engines.interface import Problem, read_program
from tagmove.errors import DataError, muted, warn
from tagmove.facade import inside, wrapped
from tagmove.inference.predictive import Cells
from tagmove.models.arnason_schwarz import m_array, notes, process
from tagmove.models.arnason_schwarz.nesting import is_nested
from tagmove.models.arnason_schwarz.rate import Rate
from tagmove.models.arnason_schwarz.states import DEAD, States
from tagmove.models.arnason_schwarz.structure import Structure, Values
from tagmove.models.arnason_schwarz.variables import combine
from tagmove.models.base import Model
from tagmove.models.impossible import settle_impossible
from tagmove.results.container import SAMPLE_DIMS, group
from tagmove.results.derive import derive
from tagmove.results.maximum import MaximumLikelihood
from tagmove.results.rate_sets import are_rates, named_rates
from tagmove.tables.grids import labelled, sampled
from tagmove.telemetry.study import Study

_AT_ONCE = 5_000_000  # numbers in a working array
_MAX_STATE_PROBABILITIES = 500_000_000


class ArnasonSchwarz(Model):
    """The multistate capture-recapture model, conditional on release. With one state it is Cormack-Jolly-Seber.

    In each interval an animal survives in its state, then moves, and then may be detected.

    Parameters
    ----------
    histories
        The encounter histories.
    survival, detection, movement
        How each rate varies; by default by state, with uniform priors.
    states
        Every state, in the order that results should have. By default, those of the histories and
        then the unobservable ones.
    unobservable
        States in which an animal is never detected. It can still be released there.
    moves
        The allowed moves, as ``{"A": ["B"], "B": ["A", "C"]}`` or a list of pairs; all by default.
        Staying is always allowed, unless it is fixed at 0.
    since_release
        The step at which each class of ``since_release`` starts, in ``by`` and in ``effects``: ``[0, 1]``
        sets the first interval apart from the rest. By default each step is a class in ``by``, and
        ``effects`` takes the number of steps.
    impossible
        ``"error"`` refuses histories that the model cannot produce. ``"drop"`` leaves those animals
        out, and lists them in ``left_out`` and in every result.
    """

    _program = "arnason_schwarz"
    _first_release = False  # whether formulas are read as release 0.1.0 read them

    def __init__(
        self,
        histories: Histories,
        *,
        survival: Rate | None = None,
        detection: Rate | None = None,
        movement: Rate | None = None,
        states: Sequence[Any] | None = None,
        unobservable: Sequence[Any] = (),
        moves: Mapping[Any, Sequence[Any]] | Sequence[tuple[Any, Any]] | None = None,
        since_release: Sequence[int] | None = None,
        impossible: str = "error",
    ) -> None:
        self._remember(histories, locals())
        if not isinstance(histories, Histories):
            raise DataError(f"The model takes tm.Histories or tm.read_histories(...), not {type(histories).__name__}.")
        rates = {}
        for name, rate in {"survival": survival, "detection": detection, "movement": movement}.items():
            if not isinstance(rate, Rate | None):
                raise DataError(f"{name} must be a tm.Rate, such as tm.Rate(by=['time']) or tm.Rate(fixed=1).")
            rates[name] = rate or Rate()
        space = States.of(histories.states, states, unobservable, moves)
        structure = Structure(histories, space, rates, since_release, first_release=self._first_release)
        failed = process.first_impossible(structure.tracks, structure.interior)
        self.left_out = _impossible_table(histories, failed)
        reason = "the allowed moves, unobservable states or fixed rates rule out what was recorded at these times"
        settle_impossible(self.left_out, impossible, reason)
        if len(self.left_out):
            possible = wrapped(Histories, inside(histories).take(np.flatnonzero(failed < 0)))
            structure = Structure(possible, space, rates, since_release, first_release=self._first_release)
        self._structure, self._designs, self._simulated = structure, structure.designs, histories.simulated
        self._blocks = structure.parameters()
        positions, self._data = structure.stan_data(structure.gaps)
        self._outcomes = structure.outcomes(positions)
        for sentence in notes.uncentred_powers(structure):
            warn(sentence)

    @classmethod
    def from_telemetry(
        cls, study: Study, *, by: str | None = None, directional: bool = True, **options: Any
    ) -> "ArnasonSchwarz":
        """The model of Bishop & Bernard (2021) for a prepared telemetry study.

        A fish at an array is always detected and does not die there. Rates vary by season. Survival
        has a Beta(2, 2) prior, and movement the priors of ``study.movement_priors``.

        Parameters
        ----------
        study
            From ``tm.telemetry.prepare``.
        by
            A covariate whose classes have their own rates. A measurement is split at its median.
        directional
            Whether passages inform the priors at gates.
        options
            Any option of the model, to use in place of the paper's.
        """
        if not isinstance(study, Study):
            raise DataError(f"from_telemetry takes the result of tm.telemetry.prepare, not {type(study).__name__}.")
        dims = ["season", *([] if by is None else [by]), "state"]
        certain = pd.DataFrame({"state": study.arrays, "value": 1})
        paper: dict[str, Any] = {
            "survival": Rate(by=dims, fixed=certain, prior=(2, 2)),
            "detection": Rate(fixed=1),
            "movement": Rate(by=dims, prior=study.movement_priors(by=by, directional=directional)),
            "unobservable": study.areas,
            "moves": study.moves,
        }
        return cls(inside(study).classified(by), **paper | options)

    def log_likelihood(self, *, engine: str | None = None, **rates: Any) -> float:
        """The log-likelihood at ``survival``, ``detection``, ``movement`` and any ``*_effect``.

        Each is a labelled array, a plain one in the result's dim order, or one number for every free
        cell. A rate that is wholly fixed can be left out.
        """
        structure, values = self._structure, self._values(rates)
        if (process.first_impossible(structure.tracks, structure.steps(values)) >= 0).any():
            return -np.inf
        _, data = structure.stan_data(structure.gaps, values)
        problem = Problem(read_program(self._program), data, dict.fromkeys(self._problem().parameters, 0))
        return float(engines.start(problem, engine).outputs(np.zeros((1, 0)))["log_probability"][0] @ data["gap_count"])

    def simulate(self, rates: Any, *, seed: int | None = None) -> Histories:
        """Simulated histories for the same releases, covariates and tag lives.

        Recaptured animals are removed in the proportion that the real ones were on that occasion.
        """
        structure, histories = self._structure, self._structure.histories
        rows, gaps = inside(histories).rows, structure.gaps[structure.gaps["to"] >= 0]
        removed = rows[rows["lost"] & (rows["end"] > rows["first"])]
        size = len(histories.times)
        loss = np.bincount(removed["end"], removed["count"], size) / np.maximum(
            np.bincount(gaps["stop"], gaps["count"], size), 1
        )
        never_released = (rows["lost"] & (rows["end"] == rows["first"])).to_numpy()
        tracks = structure.tracks
        tracks = process.Tracks(
            tracks.codes, tracks.regimes, tracks.first, np.where(never_released, rows["end"], rows["last"])
        )
        source, codes, counts, lost = process.simulate(
            tracks, rows["count"].to_numpy(), structure.steps(self._values(rates)), loss, arguments.generator(seed)
        )
        lost |= never_released[source]
        alike = [rows["last"], *(column for _, column in inside(histories).covariates.items())]
        apart = [source] if inside(histories).named else [column.to_numpy()[source] for column in alike]
        same, first = combine([*apart, lost, *codes.T], source.shape)
        source, codes, lost = source[first], codes[first], lost[first]
        final = size - 1 - (codes[:, ::-1] >= 0).argmax(axis=1)
        end = np.where(lost, final, rows["last"].to_numpy()[source])
        result = inside(histories).take(source, count=np.bincount(same, counts).astype(np.int64), lost=lost, end=end)
        result = replace(result, codes=codes, states=structure.states.labels, simulated=True)
        if len(source) > len(rows) or not inside(histories).named:
            result = replace(result, named=False, rows=result.rows.assign(animal=range(len(source))))
        return wrapped(Histories, result)

    def state_probabilities(self, result: Any, *, draws: int = 200) -> xr.DataArray:
        """Where each animal was on each occasion, given its whole history, by the forward-backward algorithm.

        Parameters
        ----------
        result
            From `fit` or `maximize`, or a dict of rates.
        draws
            How many evenly spaced posterior draws to average over.

        Returns
        -------
        DataArray
            Dims ``animal`` (a row of the histories), ``time`` and ``state``, with ``"dead"`` as the
            last state. NaN before release and after the animal's last occasion.
        """
        structure, tracks = self._structure, self._structure.tracks
        axes = {"animal": list(inside(structure.histories).rows["animal"]), **self._time_and_state}
        if np.prod([len(labels) for labels in axes.values()]) > _MAX_STATE_PROBABILITIES:
            raise DataError(
                f"That would be over {_MAX_STATE_PROBABILITIES:,} numbers. Pool animals with equal histories."
            )
        rates = self._rates(result)
        rates = rates.estimates if isinstance(rates, MaximumLikelihood) else rates
        every = [
            process.Steps(*pair)
            for steps in self._steps(rates, whole("draws", draws, 1, 10**7))
            for pair in zip(steps.transition, steps.detection, strict=True)
        ]
        if (process.first_impossible(tracks, every[0]) >= 0).any():
            raise DataError("Some histories have probability zero at these rates, so their states are undefined.")
        same, first = combine([structure.profile, tracks.end, *tracks.codes.T], tracks.end.shape)
        parts = []
        for rows in np.array_split(first, len(first) * len(axes["time"]) * len(axes["state"]) // _AT_ONCE + 1):
            some = tracks.take(rows)
            viable = process.viable_states(some, every[0])
            parts.append(sum(process.smooth(some, steps, viable) for steps in every) / len(every))
        values = np.concatenate(parts, axis=1).swapaxes(0, 1)[same]
        values[~values.any(axis=2)] = np.nan
        return labelled(values, axes).rename("state_probability").assign_attrs(data=self._data_kind)

    def occupancy(self, result: Any) -> Any:
        """The expected number of tagged animals in each state, ``"dead"`` included, on each occasion.

        Animals are projected from their release by the rates alone, past removals and the ends of tags.
        Returns ``occupancy(time, state)``: a Dataset of draws for a fit, a `MaximumLikelihood` for a
        maximum, a Dataset for rates.
        """
        structure, tracks, axes = self._structure, self._structure.tracks, self._time_and_state
        released = np.zeros((len(axes["time"]), len(structure.timelines), len(axes["state"])))
        counts = inside(structure.histories).rows["count"].to_numpy()[:, None] * tracks.at_release(len(axes["state"]))
        np.add.at(released, (tracks.first, structure.profile), counts)

        def project(rates: xr.Dataset) -> xr.Dataset:
            parts = [process.occupancy(released, structure.timelines, steps) for steps in self._steps(rates)]
            return xr.Dataset({"occupancy": _like(rates, np.concatenate(parts), axes)})

        return derive(self._rates(result), project)

    def predict(self, result: Any, **covariates: Any) -> Any:
        """The rates that have effects, for animals or occasions with the given covariates.

        A covariate given as a list becomes a dim, and one left out stays at its baseline. The return
        is as for `occupancy`.
        """
        designs = [design for design in self._designs.values() if design.term_names]
        if not designs:
            raise DataError("No rate of this model has effects, so its results already hold every rate.")
        for name in covariates:
            check_choice("covariate", name, list(dict.fromkeys(n for design in designs for n in design.baseline)))

        def at_covariates(rates: xr.Dataset) -> xr.Dataset:
            predicted = {}
            for design in designs:
                own = {name: value for name, value in covariates.items() if name in design.baseline}
                varying = {name: list(value) for name, value in own.items() if np.ndim(value)}
                base, effects = design.from_result(rates, _leading(rates))
                origins = np.arange(len(design.pinned)) % design.width
                values = [
                    design.shifted(
                        base,
                        design.pinned,
                        design.terms_at(own | dict(zip(varying, point, strict=False))),
                        effects,
                        origins,
                    )
                    for point in pd.MultiIndex.from_product(list(varying.values()) or [[0]])
                ]
                predicted[design.name] = _like(rates, np.stack(values, axis=1), {**varying, **design.axes})
            return xr.Dataset(predicted)

        return derive(self._rates(result), at_covariates)

    @property
    def _time_and_state(self) -> dict[str, Sequence[Any]]:
        return {"time": self._structure.histories.times, "state": [*map(str, self._structure.states.labels), DEAD]}

    def _read(self, rates: Any) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        needed = [name for name, design in self._designs.items() if np.isnan(design.pinned).any()]
        needed += [f"{name}_effect" for name, design in self._designs.items() if design.term_names]
        named = named_rates(rates, needed, list(self._designs))
        return {name: design.read(named) for name, design in self._designs.items()}

    def _values(self, rates: Any) -> Values:
        return {name: self._designs[name].values(*parts) for name, parts in self._read(rates).items()}

    def _rates(self, result: Any) -> xr.Dataset | MaximumLikelihood:
        """A checked maximum, or else posterior draws or the user's rates as a Dataset."""
        if isinstance(result, MaximumLikelihood):
            return self._checked_result(result)
        if not are_rates(result):
            return group(self._checked_result(result), "posterior")
        rates = {}
        for name, (base, effects) in self._read(result).items():
            rates[name] = sampled(base[None], self._designs[name].axes)
            rates[f"{name}_effect"] = sampled(effects[None], self._designs[name].effect_axes)
        return xr.Dataset(rates).isel(sample=0)

    def _steps(self, rates: xr.Dataset, most: int | None = None) -> Iterator[process.Steps]:
        """The steps at each set of labelled rates, or at ``most`` of them, a batch at a time."""
        parts = {name: design.from_result(rates, _leading(rates)) for name, design in self._designs.items()}
        size = len(parts["survival"][0])
        chosen = np.linspace(0, size - 1, min(most or size, size)).astype(int)
        each = (
            self._structure.interior.transition.size
            + self._structure.timelines.shape[0] * len(self._time_and_state["state"]) ** 2
        )
        for batch in np.array_split(chosen, min(len(chosen) * each // _AT_ONCE + 1, len(chosen))):
            yield self._structure.steps(
                {
                    name: self._designs[name].values(base[batch], effects[batch])
                    for name, (base, effects) in parts.items()
                }
            )

    def _problem(self, *, unobserved: bool = False) -> Problem:
        data = self._structure.stan_data(self._structure.unobserved_gaps())[1] if unobserved else self._data
        parameters = {f"{name}_logit": block.n_logits for name, block in self._blocks.items()}
        parameters |= {f"{name}_effect": block.n_effects for name, block in self._blocks.items()}
        return Problem(read_program(self._program), data, parameters)

    def _guess(self, problem: Problem) -> np.ndarray:
        # Animals last for a good part of the study, and mostly stay where they are.
        lifetime = max(inside(self._structure.histories).intervals.sum() / 3, 1)
        return np.repeat([np.log(lifetime), -0.5, -1.5, 0, 0, 0], list(problem.parameters.values()))

    def _label(self, outputs: Mapping[str, np.ndarray]) -> xr.Dataset:
        return xr.Dataset(
            {name: array for block in self._blocks.values() for name, array in block.label(outputs).items()}
        )

    def _prior_points(self, draws: int, rng: np.random.Generator) -> tuple[Problem, list[np.ndarray]]:
        blocks = self._blocks.values()
        effects = [rng.normal(0, block.design.rate.effect_sd, (draws, block.n_effects)) for block in blocks]
        problem = replace(self._problem(), data=self._structure.stan_data(self._structure.one_short_gap())[1])
        return problem, [*(block.prior_logits(draws, rng) for block in blocks), *effects]

    def _cells(self) -> Cells:
        return m_array.cells(self._structure, lambda rates: self._structure.steps(self._values(rates)))

    def _truth(self, rates: Any) -> xr.Dataset:
        truth = {}
        for name, (base, effects) in self._read(rates).items():
            design = self._designs[name]
            if not design.is_movement or design.width > 1:
                truth[name] = sampled(base[None], design.axes)
            if design.term_names:
                truth[f"{name}_effect"] = sampled(effects[None], design.effect_axes)
        return xr.Dataset(truth).isel(sample=0)

    @property
    def _tags(self) -> int:
        return len(self._given)

    def _labels(self) -> dict[str, Any]:
        return {
            "times": self._structure.histories.times,
            "states": self._structure.states.labels,
            **{key: value for block in self._blocks.values() for key, value in block.names().items()},
        }

    def _description(self) -> str:
        rates = [
            f"{name}={design.rate}"
            for name, design in self._designs.items()
            if not design.is_movement or design.width > 1
        ]
        return f"ArnasonSchwarz({', '.join(rates)})"

    def _notes(self) -> list[str]:
        return [*notes.baselines(self._structure), *notes.unused(self._structure, self._options)]

    def _check_storable(self) -> None:
        for design in self._designs.values():
            for name in design.grid:
                if "/" in name or "\0" in name or name in ("", ".", ".."):  # to netCDF and DataTree these are paths
                    raise DataError(
                        f"A fit cannot hold a class called {name!r}. Rename it, without a slash and not dots alone."
                    )

    def _as_first_released(self) -> Self:
        if self._first_release or not any(design.effects for design in self._designs.values()):
            return self
        with muted():
            return _FirstRelease(self._given, **self._options)  # type: ignore[return-value]

    def _upgraded(self, draws: xr.Dataset) -> xr.Dataset:
        earlier, restated = self._as_first_released(), {}
        for name, design in self._designs.items():
            before = earlier._designs[name]
            if design is not before and design.term_names and f"{name}_effect" in draws:
                if design.term_names != before.term_names:
                    raise DataError(f"The fit has other terms for {name}.")
                base, effects = design.restated(before, *before.from_result(draws, _leading(draws)))
                restated[name] = _like(draws, base, design.axes)
                restated[f"{name}_effect"] = _like(draws, effects, design.effect_axes)
        return draws.assign(restated)

    def _is_special_case_of(self, other: Any) -> bool:
        return isinstance(other, ArnasonSchwarz) and is_nested(self._structure, other._structure)

    def _saturated(self) -> tuple[float, int]:
        return self._structure.saturated()


class _FirstRelease(ArnasonSchwarz):
    """The model that the same call gave in release 0.1.0, for the fits and study folders that it saved."""

    _first_release = True


def _leading(rates: xr.Dataset) -> list[str]:
    return [dim for dim in (*SAMPLE_DIMS, "sample") if dim in rates.dims]


def _like(rates: xr.Dataset, values: np.ndarray, axes: Mapping[str, Sequence[Any]]) -> xr.DataArray:
    """Values with one flat leading axis, given the leading dims of ``rates``."""
    leading = {dim: rates.get_index(dim) for dim in _leading(rates)}
    array = labelled(values.reshape([len(labels) for labels in (leading | dict(axes)).values()]), leading | dict(axes))
    return array.drop_vars("sample", errors="ignore")


def _impossible_table(histories: Histories, failed: np.ndarray) -> pd.DataFrame:
    rows = np.flatnonzero(failed >= 0)
    codes, time = inside(histories).codes[rows], failed[rows]
    before = np.where((codes >= 0) & (np.arange(codes.shape[1]) < time[:, None]), np.arange(codes.shape[1]), 0).max(
        axis=1
    )
    times, states = pd.Index(histories.times), pd.Index([*histories.states, "not seen", "not seen"])
    return pd.DataFrame(
        {
            "animal": inside(histories).rows["animal"].to_numpy()[rows],
            "time": times[time],
            "state": states[codes[np.arange(len(rows)), time]],
            "previous_time": times[before],
            "previous_state": states[codes[np.arange(len(rows)), before]],
            "count": inside(histories).rows["count"].to_numpy()[rows],
        }
    )
