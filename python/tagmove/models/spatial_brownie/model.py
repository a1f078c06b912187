"""Options, Stan data and labels for ``stan/spatial_brownie.stan``."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import reduce
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import expit, gammaln, xlogy

from tagmove import arguments, engines
from tagmove.arguments import whole
from tagmove.data.cohorts import Cohorts
from tagmove.data.returns import TagReturns
from tagmove.engines.interface import Problem, read_program
from tagmove.errors import DataError, some, warn
from tagmove.inference import priors
from tagmove.inference.predictive import Cells
from tagmove.models import cohort_process as matrix_process
from tagmove.models import cohorts, defaults, inputs, pooling
from tagmove.models.base import Model
from tagmove.models.movement import logit_roots, row_logits
from tagmove.models.spatial_brownie import process, unmixed
from tagmove.models.spatial_brownie.dispersion import doubt_about
from tagmove.models.spatial_brownie.setup import Setup, yearly
from tagmove.results.container import SAMPLE_DIMS, group, recorded
from tagmove.results.derive import derive
from tagmove.results.maximum import MaximumLikelihood
from tagmove.results.outcomes import Outcomes
from tagmove.results.rate_sets import are_rates, named_rates
from tagmove.tables.grids import rate_array, sampled
from tagmove.tables.table import label_key

_MENHADEN_DISPERSION = defaults.Number(2.5)
_MENHADEN_M = defaults.Bounds((np.exp(-5), np.exp(5)))


class SpatialBrownie(Model):
    """The spatial Brownie model with instantaneous rates (Liljestrand, Wilberg & Schueller 2019).

    In each step fish are caught or die, and then the survivors move. All rates are per time step.
    Inputs that vary take a number, a dict by region or by time, or a table with ``time`` and ``region`` columns.

    Parameters
    ----------
    returns
        The tagging data. All classes of fish share the same rates.
    effort
        F is catchability, by region and season, times effort. Without it, F is free by time and region.
    reporting, reporting_prior
        The share of caught tags that is reported. Give it, or else the shapes ``(alpha, beta)`` of a
        Beta prior under which to estimate it; a dict of shapes estimates it by region.
    tag_survival
        The share of fish alive and still tagged just after release.
    shedding
        The instantaneous rate of later tag loss.
    natural_mortality
        ``"shared"``, ``"region"``, or fixed values per step.
    schedule
        Which steps are followed by movement, and the name of each one's matrix: a dict by season
        (month or quarter), or a list by step with None for no movement. By default one matrix follows
        every step.
    moves
        The allowed moves, as ``{"A": ["B"]}``; all by default. Staying is always allowed.
    movement_prior, concentration_floor
        Dirichlet concentrations, such as those of `diffusion_prior`, and the least that any may be.
    likelihood
        ``"negative_binomial"``, ``"poisson"`` or ``"multinomial"``.
    dispersion
        k in the negative binomial's variance ``mu + mu**2 / k``, or ``"estimate"``. The default is the
        menhaden's, and a fit warns if it matters and the counts do not bear it out.
    mixing
        For how many steps, counting that of release, tagged fish are not yet mixed with the rest.
    unmixed_fishing
        By default (``"own"``) each release has its own F in those steps, as in Hoenig et al. (1998), which
        results call ``unmixed_fishing_mortality``. ``"mixed"``, as in release 0.1.0, keeps the F of mixed
        fish and only removes those steps' recoveries, which biases M unless every caught tag is reported.
    max_liberty
        How many steps, counting that of release, each cohort is observed for.
    catchability_sd, reference_month
        Each season's effect on log catchability is normal with this standard deviation, and is 0 in
        the season that holds the reference month. None gives every season an effect.
    fishing_prior
        The median, per year, and log-scale standard deviation of the log-normal prior on a free F, or on
        F at a region's mean effort.
    natural_mortality_bounds
        Those of the log-uniform prior, per step.
    steps_per_year, first_season
        Needed if the times are not years, months (``1966-07``) or quarters (``1966Q3``).
    columns
        Your headers for ``time``, ``region``, ``effort`` and ``reporting`` in the tables of effort and reporting.
    impossible
        ``"error"`` refuses recoveries that the model cannot produce, and ``"drop"`` leaves them out.
        ``left_out`` lists them, with those past ``max_liberty`` and any that are only removed while mixing.
    """

    _program = "spatial_brownie"
    _dense_metric = True

    def __init__(
        self,
        returns: TagReturns,
        *,
        effort: Any = None,
        reporting: Any = None,
        reporting_prior: Any = None,
        tag_survival: Any = 1.0,
        shedding: float = 0.0,
        natural_mortality: Any = "shared",
        schedule: Mapping[int, Any] | Sequence[Any] | None = None,
        moves: Mapping[Any, Sequence[Any]] | None = None,
        movement_prior: Any = 1.0,
        concentration_floor: float = 1.0,
        likelihood: str = "negative_binomial",
        dispersion: float | str = _MENHADEN_DISPERSION,
        mixing: int = 0,
        unmixed_fishing: str | None = None,
        max_liberty: int | None = None,
        catchability_sd: float = 1.0,
        reference_month: int | None = 7,
        fishing_prior: tuple[float, float] = (0.2, 2.0),
        natural_mortality_bounds: tuple[float, float] = _MENHADEN_M,
        steps_per_year: int | None = None,
        first_season: int = 1,
        columns: Mapping[str, str] | None = None,
        impossible: str = "error",
    ) -> None:
        self._remember(returns, locals())
        view = cohorts.check_returns(returns)
        self._pooling = pooling.announce(view)
        self._setup = setup = Setup(view, self._options)
        lag = view.steps_at_liberty
        window = (lag >= setup.mixing + setup.unmixed_steps) & (lag < setup.max_liberty)
        reason = "they fall where there is no effort or reporting, or where no fish of their cohort can be yet"
        possible = self._possible(view) | ~window
        counted = setup.family != "multinomial"
        advice = self._advice(view, ~possible)
        view, dropped = cohorts.without_impossible(
            view, possible, impossible, reason, keep_releases=counted, advice=advice
        )

        self._unmixed, possible = self._unmixed_cells(view), self._possible(view)
        if self._unmixed:
            possible |= self._unmixed.by_cohort(self._unmixed.own)
        cells = view.cells
        lag = cells["time"].to_numpy() - view.release_step[cells["cohort"]]
        unreportable = (lag < setup.unmixed_steps) & ~cohorts.at_cells(cells, possible)
        early, late = cells[(lag < setup.mixing) | unreportable], cells[lag >= setup.max_liberty]
        unfitted = {
            "impossible": dropped,
            "mixing period": view.cell_table(early),
            "past max_liberty": view.cell_table(late),
        }
        self.left_out = pd.concat([table.assign(reason=why) for why, table in unfitted.items()], ignore_index=True)
        self._returns, self._simulated = view, view.simulated
        self._at_large = view.released - cohorts.by_cohort(view, early)
        lag = view.steps_at_liberty
        self._fitted = (
            possible & (lag >= setup.mixing) & (lag < setup.max_liberty) & (self._at_large > 0)[:, None, None]
        )
        if not self._fitted.any():
            raise DataError("No cell can hold a fitted recovery. Check effort, reporting, tag_survival and mixing.")
        limits = repr([setup.mixing, setup.max_liberty]) if setup.mixing or setup.max_liberty < setup.shape[0] else ""
        if counted:
            table = view.cell_table(self._rows()).rename(columns={"count": "recovered"})
            self._outcomes = Outcomes(
                table.assign(count=1), unit="cell", design=limits + repr(sorted(self._at_large.tolist()))
            )
        else:
            self._outcomes = cohorts.fate_outcomes(view, self._rows(), limits)

    def log_likelihood(self, *, engine: str | None = None, **rates: Any) -> float:
        """The log-likelihood at the rates that this model estimates, under their names in its results.

        Counts keep their constants; the multinomial has no coefficients.
        """
        setup, given = self._setup, self._read(rates)
        rows, problem = self._rows(), self._problem()
        if self._unmixed:
            possible = self._chances(given) > 0
        else:
            matrices = process.step_matrices(given, setup.period, setup.shedding)
            possible = matrix_process.cell_probabilities(self._returns, *(matrix > 0 for matrix in matrices))
        if not cohorts.at_cells(rows[(rows["count"] > 0) & (rows["time"] != cohorts.NEVER)], possible).all():
            return -np.inf
        none = np.ones(given.fishing.size, int)
        fixed = {
            **dict.fromkeys(("n_mortalities", "n_levels", "n_effects", "n_reporting", "n_dispersions"), 0),
            **dict.fromkeys(("level_index", "effect_index", "reporting_index"), none),
            "mortality_index": none[: len(given.natural)],
            "level_mean": [],
            "reporting_prior": [],
            "effort": given.fishing.ravel(),
            "fixed_mortality": given.natural,
            "fixed_reporting": given.reporting.ravel(),
            "fixed_dispersion": min(given.dispersion, 1e300),
        }
        point = logit_roots(row_logits(given.movement.reshape(setup.slots.shape), setup.slots))
        parameters = dict.fromkeys(problem.parameters, 0) | {"movement_root": len(point)}
        if self._unmixed:
            own = np.asarray(given.unmixed)[self._unmixed.own]
            point, parameters["unmixed_level"] = np.append(point, np.log(np.maximum(own, 1e-100))), len(own)
        density = engines.start(Problem(problem.source, {**problem.data, **fixed}, parameters), engine)
        return self._outcomes.total(density.outputs(point[None])["log_probability"][0])

    def simulate(self, rates: Any, *, seed: int | None = None) -> TagReturns:
        """Simulated recoveries of the same releases, with this model's likelihood.

        The multinomial follows the fish step by step. Poisson and negative binomial counts are drawn
        again for a cohort if they exceed its releases. If ``rates`` has no ``unmixed_fishing_mortality``,
        newly tagged fish are caught like the rest.
        """
        setup, returns, rng = self._setup, self._returns, arguments.generator(seed)
        given, released, lag = self._read(rates), returns.released, returns.steps_at_liberty
        tagged = rng.binomial(released, self._tag_survival(returns))
        if self._unmixed:
            found = self._unmixed.simulate(given, process.step_moves(given, setup.period), setup.shedding, tagged, rng)
        else:
            matrices = process.step_matrices(given, setup.period, setup.shedding)
            found = matrix_process.simulate(returns, *matrices, rng, tagged)
        if setup.family != "multinomial":
            found *= lag < setup.mixing
            expected = self._expected(given, found) * (lag >= setup.mixing) * (lag < setup.max_liberty)
            found += process.draw_counts(expected, given.dispersion, released - found.sum(axis=(1, 2)), rng)
        return cohorts.simulated_returns(returns, found * (lag < setup.max_liberty))

    def expected_recoveries(self, result: Any) -> pd.DataFrame:
        """A row for each fitted cell, with its observed ``count`` and the number ``expected``.

        ``result`` is a dict of rates, a maximum, or a fit, for which this is the posterior mean.
        """
        model = self._maker_of(result)
        return cohorts.expected_table(model._returns, model._mean_expected(result), model._fitted)

    def net_movement(self, result: Any, start: Any, steps: int) -> Any:
        """Where fish would be after ``steps`` steps from the start of time ``start``, if none died.

        Returns ``net_movement(origin, destination)``: a Dataset of draws for a fit, a
        `MaximumLikelihood` for a maximum, a Dataset for a dict of rates.
        """
        setup, keys = self._setup, [label_key(time) for time in self._returns.times]
        if not setup.n_periods:
            raise DataError("This model has no movement.")
        if label_key(start) not in keys:
            raise DataError(f"start={start!r} is not one of the times: {some(self._returns.times)}.")
        first = keys.index(label_key(start))
        periods = setup.period[first : first + whole("steps", steps, 0, len(keys) - first)]

        def product(rates: xr.Dataset) -> xr.Dataset:
            movement = rates["movement"] if "period" in rates.dims else rates["movement"].expand_dims("period")
            movement = movement.transpose("period", ..., "origin", "destination")
            identity = np.broadcast_to(np.eye(setup.shape[1]), movement.shape[1:])
            values = reduce(np.matmul, (movement.values[i] for i in periods if i >= 0), identity)
            return xr.Dataset({"net_movement": movement.isel(period=0, drop=True).copy(data=values)})

        if are_rates(result):
            rates = named_rates(result, ["movement"], list(result))
            return product(
                xr.Dataset({"movement": sampled(setup.movement(rates["movement"])[None], setup.movement_axes)[0]})
            )
        return derive(self._maker_of(result)._checked_result(result), product)

    def sensitivity(self, changes: Mapping[str, Mapping[str, Any]], **settings: Any) -> pd.DataFrame:
        """Refit under each named change of options, and tabulate the headline estimates.

        Parameters
        ----------
        changes
            For example ``{"k = 1": {"dispersion": 1}, "fixed M": {"natural_mortality": 0.82 / 12}}``.
        settings
            Passed to `fit`.

        Returns
        -------
        DataFrame
            A row for this model (``"base"``) and each change. Posterior means of M per year, of
            catchability and of yearly F, each averaged over its cells, with percent changes; the
            largest change in any movement probability; and convergence ``warnings``.
        """
        if not isinstance(changes, Mapping) or "base" in changes:
            raise DataError("changes must be a dict of named dicts of options, and none can be called 'base'.")
        models = {"base": self} | {name: self._rebuilt(**change) for name, change in changes.items()}
        rows, movements = {}, {}
        for name, model in models.items():
            fit = model.fit(**settings)
            means = group(fit, "posterior").mean(SAMPLE_DIMS)
            catchability = means.get("catchability", xr.DataArray(np.nan)).values
            rows[name] = {
                "natural_mortality": float(means["natural_mortality"].mean()) * model._setup.calendar.steps_per_year,
                "catchability": float(catchability[catchability != 0].mean()),
                "fishing_mortality": float(means["yearly_fishing_mortality"].mean()),
                "warnings": " ".join(recorded(fit, "convergence")),
            }
            movements[name] = means.get("movement", xr.DataArray(0.0))
        table = pd.DataFrame.from_dict(rows, orient="index")
        estimates = table.drop(columns="warnings").rename(
            columns={n: f"yearly_{n}" for n in table if n.endswith("mortality")}
        )
        result = estimates.join((100 * (estimates / estimates.loc["base"] - 1)).add_suffix("_change"))
        result = result[[name + suffix for name in estimates for suffix in ("", "_change")]]
        gaps = [abs(each - movements["base"]) for each in movements.values()]
        result["movement_change"] = [float(gap.max()) if gap.size else np.nan for gap in gaps]
        return result.assign(warnings=table["warnings"]).rename_axis(
            columns="simulated data" if self._simulated else None
        )

    def _rebuilt(self, data: Any = None, /, **changes: Any) -> Self:
        if self._setup.estimates_dispersion and changes.get("likelihood") in ("multinomial", "poisson"):
            changes.setdefault("dispersion", _MENHADEN_DISPERSION)
        return super()._rebuilt(data, **changes)

    def _earlier_options(self) -> dict[str, Any]:
        corrected = self._setup.unmixed_steps and self._options["unmixed_fishing"] is None
        return {"unmixed_fishing": "mixed"} if corrected else {}

    def _notes(self) -> list[str]:
        setup, options, notes = self._setup, self._options, []
        if setup.estimates_dispersion:
            notes.append("dispersion is estimated")
        elif setup.family == "negative_binomial":
            notes.append(
                f"dispersion={setup.dispersion:g} is assumed{defaults.origin(options['dispersion'])}: "
                f"each count has a CV of at least {setup.dispersion**-0.5:.0%}"
            )
        if setup.mortality_index.max() >= 0:
            (low, high), origin = setup.mortality_bounds, defaults.origin(options["natural_mortality_bounds"])
            notes.append(
                f"fit holds M to natural_mortality_bounds=({low:.3g}, {high:.3g}) {setup.calendar.unit}{origin}"
            )
        if setup.unmixed_steps:
            notes.append(
                f"mixing={setup.unmixed_steps}: until mixed, each release has its own F wherever tags are reported"
            )
        if setup.mixing:
            notes.append(f"mixing={setup.mixing}: early recoveries are removed, and the F of mixed fish is assumed")
        if setup.n_floored and setup.parameters["movement_root"]:
            floor = options["concentration_floor"]
            notes.append(f"{setup.n_floored} values of movement_prior are raised to concentration_floor={floor:g}")
        gridded = ["effort", "reporting", "reporting_prior", "tag_survival"]
        if setup.mortality_index.max() < 0:
            gridded.append("natural_mortality")
        return [
            *notes,
            *defaults.unused_notes(defaults.chosen(SpatialBrownie.__init__, options), setup.inapplicable()),
            *inputs.unused_input_notes(options, gridded, setup.cells),
        ]

    def _review(self, result: Any) -> None:
        setup, options = self._setup, self._options
        if setup.mortality_index.max() >= 0 and not isinstance(result, MaximumLikelihood):
            bounds = options["natural_mortality_bounds"]
            source = "which are per step and suit the menhaden's months"
            defaults.review_bounds(result, "natural_mortality", bounds, source)
        if setup.family == "negative_binomial" and isinstance(options["dispersion"], defaults.Default):
            counts = self._returns.recovered[self._fitted]
            expected = self._mean_expected(result, 20)[self._fitted]
            if doubt := doubt_about(counts, expected, setup.dispersion, sum(self._parameters.values())):
                warn(
                    f"The default dispersion={setup.dispersion:g} is the menhaden's. It sets the widths of the "
                    f'intervals, and {doubt}. Use dispersion="estimate"; or likelihood="multinomial" if fish are '
                    f"independent; or give dispersion={setup.dispersion:g} to confirm it."
                )

    def _advice(self, returns: Cohorts, impossible: np.ndarray) -> str:
        """The remedy for fish that were caught elsewhere before the model first moves any."""
        setup, lag = self._setup, returns.steps_at_liberty
        start, home = (returns.table[name].to_numpy() for name in ("time", "region"))
        moves_before = np.concatenate([[0], np.cumsum(setup.period >= 0)[:-1]])
        unmoved = (moves_before == moves_before[start][:, None])[:, :, None]
        elsewhere = (np.arange(setup.shape[1]) != home[:, None])[:, None]
        strays = returns.recovered * (impossible & unmoved & elsewhere & (setup.interior().reporting > 0))
        if not strays.any():
            return ""
        steps = int((lag * (strays > 0)).max()) + 1
        remedies = [f"mixing={steps}"] if steps < setup.max_liberty else []
        remedies.append("shorter steps" if steps == 1 else "a schedule that moves them sooner")
        return (
            f"{strays.sum():,} were caught outside their release region before any could get there: this model moves "
            f"fish only after a step. Leaving them out biases the rates. Use {', '.join(remedies)}, or MatrixRecovery."
        )

    def _unmixed_cells(self, returns: Cohorts) -> unmixed.Unmixed | None:
        """An early cell has its own F if it is fished, or has recoveries, and its tags can be reported."""
        setup = self._setup
        if not setup.unmixed_steps:
            return None
        interior = setup.interior()
        reportable = (interior.reporting > 0) & (self._tag_survival(returns) > 0)[:, None, None]
        caught = self._possible(returns) | (reportable & (returns.recovered > 0))
        moves = process.step_moves(interior, setup.period) > 0
        anywhere = np.broadcast_to(np.eye(setup.shape[1], dtype=bool), moves.shape)
        reached = matrix_process.cell_probabilities(returns, moves, anywhere)
        return unmixed.Unmixed.of(returns, setup.unmixed_steps, caught, reached)

    def _read(self, rates: Any) -> process.Rates:
        given = self._setup.read(rates)
        if not self._unmixed:
            return given
        named = rates.estimates if isinstance(rates, MaximumLikelihood) else rates
        return replace(given, unmixed=self._unmixed.read(named.get(unmixed.NAME), given.fishing))

    @property
    def _parameters(self) -> dict[str, int]:
        return self._setup.parameters | ({"unmixed_level": self._unmixed.size} if self._unmixed else {})

    def _tag_survival(self, returns: Cohorts) -> np.ndarray:
        return self._setup.tag_survival[returns.table["time"], returns.release_region]

    def _possible(self, returns: Cohorts) -> np.ndarray:
        matrices = process.step_matrices(self._setup.interior(), self._setup.period, 0)
        reached = matrix_process.cell_probabilities(returns, *(matrix > 0 for matrix in matrices))
        return reached & (self._tag_survival(returns) > 0)[:, None, None]

    def _chances(self, given: process.Rates) -> np.ndarray:
        setup, tagged = self._setup, self._tag_survival(self._returns)
        if self._unmixed:
            moves = process.step_moves(given, setup.period)
            return self._unmixed.cell_probabilities(given, moves, setup.shedding, tagged)
        matrices = process.step_matrices(given, setup.period, setup.shedding)
        return process.cell_probabilities(self._returns, matrices, tagged)

    def _expected(self, given: process.Rates, found: np.ndarray) -> np.ndarray:
        if self._unmixed:
            return self._chances(given) * self._at_large[:, None, None]
        released, early = self._returns.released, self._returns.steps_at_liberty < self._setup.mixing
        return process.after_mixing(self._chances(given), found, released, early)

    def _mean_expected(self, result: Any, draws: int = 200) -> np.ndarray:
        found = self._returns.recovered
        return np.mean([self._expected(self._read(rates), found) for rates in self._rate_sets(result, draws)], axis=0)

    def _rows(self, *, unobserved: bool = False) -> pd.DataFrame:
        counts = self._returns.recovered * self._fitted
        if self._setup.family != "multinomial":
            return cohorts.in_label_order(self._returns, cohorts.cell_rows(counts, self._fitted))
        return cohorts.fate_rows(self._returns, counts, self._at_large, self._fitted if unobserved else None)

    def _problem(self, *, unobserved: bool = False) -> Problem:
        data = {
            **cohorts.fate_data(self._returns, self._rows(unobserved=unobserved)),
            **self._setup.stan_data(),
            "at_large": self._at_large.astype(float),
            "tag_survival": self._tag_survival(self._returns),
        }
        if self._unmixed:
            data |= self._unmixed.stan_data(self._setup.unmixed_mean)
        return Problem(read_program(self._program), data, self._parameters)

    def _guess(self, problem: Problem) -> np.ndarray:
        setup = self._setup
        low, high = np.log(setup.mortality_bounds)
        share = np.clip((np.log(0.4 / setup.calendar.steps_per_year) - low) / (high - low), 0.1, 0.9)
        starts = {
            "mortality_logit": np.log(share / (1 - share)),
            "level": setup.level_mean,
            "movement_root": 2.5,
            "log_dispersion": 1,
            "unmixed_level": setup.unmixed_mean,
        }
        return np.concatenate([np.full(size, starts.get(name, 0), float) for name, size in problem.parameters.items()])

    def _label(self, outputs: Mapping[str, np.ndarray]) -> xr.Dataset:
        setup, size = self._setup, len(outputs["natural_mortality"])

        def padded(name: str, index: np.ndarray) -> np.ndarray:
            return np.column_stack([outputs.get(name, np.zeros((size, 0))), np.zeros(size)])[:, index]

        natural = outputs["natural_mortality"]
        rates = {"natural_mortality": sampled(natural if setup.mortality_axes else natural[:, 0], setup.mortality_axes)}
        if setup.mortality_index.max() >= 0:
            rates["natural_mortality"].attrs.update(prior_bounds=list(setup.mortality_bounds), prior_scale="log")
        if setup.has_effort:
            logs = padded("level", setup.level_index)[:, None] + padded("season_effect", setup.effect_index)
            rates["catchability"] = sampled(np.exp(logs) * setup.fished, {**setup.season_axes, **setup.regions})
        rates["fishing_mortality"] = sampled(outputs["fishing_mortality"], setup.cells)
        if self._unmixed:
            rates[unmixed.NAME] = self._unmixed.labelled(np.exp(outputs.get("unmixed_level", np.zeros((size, 0)))))
        if setup.n_periods:
            rates["movement"] = sampled(outputs["movement"], setup.movement_axes)
        if "reporting_logit" in outputs:
            rates["reporting"] = sampled(expit(outputs["reporting_logit"]), setup.reporting_axes)
        if "log_dispersion" in outputs:
            rates["dispersion"] = sampled(np.exp(outputs["log_dispersion"]), {})
        return xr.Dataset(yearly(setup, rates))

    def _prior_points(self, draws: int, rng: np.random.Generator) -> tuple[Problem, list[np.ndarray]]:
        problem, setup = self._problem(), self._setup
        data, sizes = problem.data, {name: (draws, size) for name, size in problem.parameters.items()}
        # The rates do not depend on the outcomes. One empty Poisson cell is quick, and possible at any rates.
        empty = pd.DataFrame({"cohort": [0], "time": self._returns.table["time"].iloc[0], "region": 0, "count": 0})
        few = {**cohorts.fate_data(self._returns, empty), "family": 2, "mixing": 0}
        return replace(problem, data={**data, **few}), [
            rng.logistic(size=sizes["mortality_logit"]),
            rng.normal(data["level_mean"], data["level_sd"], sizes["level"]),
            rng.normal(0, data["effect_sd"], sizes["season_effect"]),
            logit_roots(priors.dirichlet_logits(setup.slots, data["concentration"], draws, rng)),
            priors.beta_logits(data["reporting_prior"], draws, rng),
            rng.normal(1, 2, sizes["log_dispersion"]),
            *([rng.normal(setup.unmixed_mean, setup.level_sd, sizes["unmixed_level"])] if self._unmixed else []),
        ]

    def _cells(self) -> Cells:
        found = self._returns.recovered

        def chances(rates: Any) -> tuple[np.ndarray, float | None]:
            given = self._read(rates)
            shares = self._expected(given, found) / np.maximum(self._at_large, 1)[:, None, None]
            return shares, None if self._setup.family == "multinomial" else given.dispersion

        return cohorts.recovery_cells(self._returns, self._fitted, self._at_large, chances)

    def _truth(self, rates: Any) -> xr.Dataset:
        setup, given = self._setup, self._read(rates)
        named = getattr(rates, "estimates", rates)
        natural = setup.regions if np.ptp(given.natural) else setup.mortality_axes
        truth = {
            "natural_mortality": sampled(given.natural[None] if natural else given.natural[:1], natural),
            "fishing_mortality": sampled(given.fishing[None], setup.cells),
        }
        axes: dict[str, Any] = {
            "catchability": {**setup.season_axes, **setup.regions},
            "movement": setup.movement_axes,
            "reporting": setup.reporting_axes,
            "dispersion": {},
        }
        for name in [name for name in axes if name in named]:
            values = rate_array(named[name], name, axes[name], high=np.inf).ravel()
            truth[name] = sampled(
                (values * setup.fished.ravel() if name == "catchability" else values)[None], axes[name]
            )
        if self._unmixed:
            truth[unmixed.NAME] = sampled(np.asarray(given.unmixed)[None], self._unmixed.axes)
        known = xr.Dataset(yearly(setup, truth)).isel(sample=0)
        if setup.calendar.steps_per_year > 1:
            return known
        # Study folders hash the variables, and those of yearly steps were begun without these copies.
        return known.set_coords(["yearly_natural_mortality", "yearly_fishing_mortality"])

    def _labels(self) -> dict[str, Any]:
        return {
            **cohorts.labels(self._returns),
            "periods": self._setup.movement_axes.get("period"),
            "rates": self._setup.calendar.unit,
            **({"unmixed_level": self._unmixed.parameter_labels()} if self._unmixed else {}),
        }

    def _description(self) -> str:
        setup, natural = self._setup, self._options["natural_mortality"]
        parts = [
            setup.family.replace("_", " "),
            "F from effort" if setup.has_effort else "free F",
            {"shared": "one M", "region": "M by region"}[natural] if isinstance(natural, str) else "fixed M",
            f"{setup.n_periods} movement {'matrix' if setup.n_periods == 1 else 'matrices'}",
            f"rates {setup.calendar.unit}",
        ]
        return f"SpatialBrownie({', '.join(parts)})"

    def _is_special_case_of(self, other: Any) -> bool:
        return isinstance(other, SpatialBrownie) and self._setup.is_within(other._setup)

    def _saturated(self) -> tuple[float, int]:
        counts, k = self._rows()["count"].to_numpy(), self._setup.dispersion
        if self._setup.family == "multinomial":
            return cohorts.saturated(self._rows(), self._fitted)
        if self._setup.estimates_dispersion:
            raise DataError(
                "An estimated dispersion absorbs lack of fit, so it cannot be tested against the saturated model."
            )
        rest = (
            -counts
            if np.isinf(k)
            else gammaln(counts + k) - gammaln(k) + k * np.log(k) - (counts + k) * np.log(counts + k)
        )
        return float((xlogy(counts, counts) - gammaln(counts + 1) + rest).sum()), len(counts)
