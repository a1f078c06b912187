"""Options, Stan data and labels for ``stan/matrix_recovery.stan``."""

from collections.abc import Mapping
from itertools import accumulate
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from tagmove import engines
from tagmove.data.returns import TagReturns
from tagmove.engines.interface import Problem, read_program
from tagmove.errors import DataError, IdentifiabilityWarning, check_choice, some, warn
from tagmove.inference import priors
from tagmove.inference.predictive import Cells
from tagmove.models import checks, cohorts, pooling
from tagmove.models.base import Model
from tagmove.models.matrix_recovery import process, stocks
from tagmove.models.matrix_recovery.moments import moment_estimates
from tagmove.models.movement import log_odds, n_logits, row_logits, row_slots
from tagmove.results.derive import derive
from tagmove.tables.grids import labelled, rate_array, refuse_cell, sampled

_TRANSITIONS = ("full", "constant_emigration", "constant")  # each is a special case of the one before
_RECOVERIES = ("full", "diagonal", "origin_independent")
_DERIVED = ("movement", "survival", "loss", "late_recovery")


class MatrixRecovery(Model):
    """The matrix tag-recovery model of Schwarz, Schweigert & Arnason (1993).

    A fish released in region s at time i is recovered in region t at time j with probability
    ``(S[i] ... S[j-1] f[j])[s, t]``, where S is ``transition`` and f is ``recovery``. Results also
    hold ``movement`` (emigration), ``survival`` (net survival), ``loss`` and, where recoveries
    outlast releases, ``late_recovery``. All classes of fish share the same rates.

    Parameters
    ----------
    returns
        The tagging data.
    transition
        ``"full"``: a matrix for each interval. ``"constant_emigration"``: survival varies over time
        but movement does not. ``"constant"``: one matrix.
    recovery
        ``"full"``: a matrix for each time. ``"diagonal"``: fish are recovered before they move.
        ``"origin_independent"``: the chance of recovery in a region is the same from every origin.
    impossible
        ``"error"`` refuses recoveries that the model cannot produce. ``"drop"`` takes those fish out
        of both releases and recoveries, and lists them in ``left_out`` and in every result.
    """

    _program = "matrix_recovery"

    def __init__(
        self, returns: TagReturns, *, transition: str = "full", recovery: str = "full", impossible: str = "error"
    ) -> None:
        self._remember(returns, locals())
        check_choice("transition", transition, _TRANSITIONS)
        check_choice("recovery", recovery, _RECOVERIES)
        self._transition, self._recovery = transition, recovery
        returns = cohorts.check_returns(returns)
        self._pooling = pooling.announce(returns)
        reason = "with diagonal recovery, no fish is recovered outside its region in the step of its release"
        self._returns, self.left_out = cohorts.without_impossible(returns, self._possible(returns), impossible, reason)
        self._simulated = returns.simulated
        self._outcomes = cohorts.fate_outcomes(self._returns, cohorts.fates(self._returns))
        self._matrix = {"origin": returns.regions, "destination": returns.regions}
        self._intervals, self._times = {"interval": returns.times[:-1]}, {"time": returns.times}

    def log_likelihood(self, *, engine: str | None = None, **rates: Any) -> float:
        """The log-likelihood at ``transition`` and ``recovery``, without multinomial coefficients.

        Each is a labelled array, an array of (time, origin, destination), or one matrix for all
        times. They need not obey this model's restrictions.
        """
        transition, recovery = self._rates(rates)
        returns, fates = self._returns, cohorts.fates(self._returns)
        never = fates["time"] == cohorts.NEVER
        unseen = 1 - process.cell_probabilities(returns, transition, recovery).sum(axis=(1, 2))
        possible = process.cell_probabilities(returns, transition > 0, recovery > 0)
        if not cohorts.at_cells(fates[~never], possible).all() or (unseen[fates["cohort"][never]] < 1e-15).any():
            return -np.inf
        problem, size = MatrixRecovery(returns)._problem(), len(returns.regions)
        moved, caught = transition.reshape(-1, size), recovery.reshape(-1, size)
        survival, recovered = moved.sum(axis=1), caught.sum(axis=1)
        point = [
            log_odds(survival, 1 - survival - recovered[: len(survival)]),
            row_logits(moved, problem.data["movement_slots"].reshape(-1, size)),
            log_odds(recovered, 1 - recovered),
            row_logits(caught, problem.data["site_slots"].reshape(-1, size)),
        ]
        outputs = engines.start(problem, engine).outputs(np.concatenate(point)[None])
        return self._outcomes.total(outputs["log_probability"][0])

    def simulate(self, rates: Any, *, seed: int | None = None) -> TagReturns:
        """Simulated recoveries of the same releases, at the ``transition`` and ``recovery`` in ``rates``."""
        found = process.simulate(self._returns, *self._rates(rates), checks.generator(seed))
        return self._returns._with(self._returns._cohorts["count"], cohorts.cell_rows(found, found > 0), simulated=True)

    def expected_recoveries(self, result: Any) -> pd.DataFrame:
        """A row for each possible cell, with its observed ``count`` and the number ``expected``.

        ``result`` is a dict of rates, a maximum, or a fit, for which this is the posterior mean.
        """
        returns = self._returns
        chances = np.mean(
            [process.cell_probabilities(returns, *self._rates(r)) for r in self._rate_sets(result)], axis=0
        )
        expected = chances * returns._cohorts["count"].to_numpy()[:, None, None]
        return cohorts.expected_table(returns, expected, self._possible(returns) | (expected > 0))

    def moment_estimates(self) -> xr.Dataset:
        """The paper's closed-form estimates of the full model. They can fall outside 0 to 1."""
        if (self._transition, self._recovery) != ("full", "full"):
            raise DataError("Only the full model has moment estimators. Use maximize for a reduced one.")
        returns, k = self._returns, self._release_steps
        index = returns._cohorts["time"], returns._cohorts["region"]
        released = np.zeros((k, len(returns.regions)))
        recovered = np.zeros((*released.shape, len(returns.times), len(returns.regions)))
        np.add.at(released, index, returns._cohorts["count"])
        np.add.at(recovered, index, cohorts.recovery_array(returns))
        axes = {
            "transition": {"interval": returns.times[: k - 1]},
            "recovery": {"time": returns.times[:k]},
            "late_recovery": {"late_time": returns.times[k:]},
        }
        estimates = xr.Dataset(
            {
                name: labelled(values, axes[name] | self._matrix)
                for name, values in moment_estimates(released, recovered).items()
                if values.size
            },
            attrs={"data": self._data_kind},
        )
        undefined = [
            f"{name}[{time}]"
            for name, array in estimates.items()
            for time, matrix in zip(array[array.dims[0]].values, array.values, strict=True)
            if np.isnan(matrix).any()
        ]
        if undefined:
            warn(
                f"The moment estimates of {some(undefined)} are NaN: "
                "they need releases and recoveries in every region.",
                IdentifiabilityWarning,
            )
        return estimates

    def immigration(self, result: Any, stock_size: Any, *, seed: int | None = 0) -> Any:
        """Where each region's surviving stock came from.

        Parameters
        ----------
        result
            From `fit` or `maximize`, or a dict of rates.
        stock_size
            A table of ``time, region, stock_size`` and optionally ``se``; or a dict by region.
        seed
            For the draws of stock size.

        Returns
        -------
        ``immigrants``, in the unit of ``stock_size``, and ``immigration``, their shares of each
        destination. A Dataset of draws for a fit, a `MaximumLikelihood` for a maximum, a Dataset
        for rates. The uncertainty includes that of the stock sizes.
        """
        if len(self._returns.times) < 2:
            raise DataError("Immigration needs at least two time steps.")
        sizes = stocks.read_stock_size(stock_size, {"time": self._returns.times[:-1], "region": self._returns.regions})
        return derive(self._own(result), stocks.immigration, {"stock_size": sizes}, checks.generator(seed))

    def harvest_derivation(self, result: Any, stock_size: Any, reporting: Any, *, seed: int | None = 0) -> Any:
        """Where each region's harvest came from: ``harvest`` and its shares, ``harvest_derivation``.

        As `immigration`. ``reporting`` is a number, a dict by region of recovery, or a table with a
        ``reporting`` column, optionally ``se``, and any of ``time, origin, region``.
        """
        outside = {
            "stock_size": stocks.read_stock_size(stock_size, {**self._times, "region": self._returns.regions}),
            "reporting": stocks.read_reporting(reporting, self._times, self._returns.regions),
        }
        return derive(self._own(result), stocks.harvest_derivation, outside, checks.generator(seed))

    def derived_rates(self, rates: Any) -> xr.Dataset:
        """Everything that a fit reports, such as ``movement`` and ``survival``, at the given rates."""
        transition, recovery = self._rates(rates)
        return self._quantities(transition[None], recovery[None]).isel(sample=0)

    @property
    def _release_steps(self) -> int:
        return int(self._returns._cohorts["time"].max()) + 1

    def _own(self, result: Any) -> Any:
        """A result that is checked to be of this model's data, or rates as a Dataset."""
        if checks.are_rates(result):
            return self.derived_rates(result)
        return self._checked_result(result)

    def _rates(self, rates: Any) -> tuple[np.ndarray, np.ndarray]:
        steps = self._intervals | self._matrix
        needed = ["transition", "recovery"] if steps["interval"] else ["recovery"]
        rates = checks.named_rates(rates, needed, ("transition", *_DERIVED))
        transition = rates.get("transition", 0)
        if isinstance(transition, xr.DataArray) and "time" in transition.dims:
            transition = transition.rename(time="interval")
        transition = rate_array(transition, "transition", steps)
        recovery = rate_array(rates["recovery"], "recovery", self._times | self._matrix)
        totals = recovery.sum(axis=2)
        totals[:-1] += transition.sum(axis=2)
        problem = "sum to {:.6g}. A fish cannot both survive and be recovered, so the limit is 1."
        refuse_cell(totals > 1 + 1e-9, "transition and recovery", self._times | self._matrix, problem, totals)
        return transition, recovery

    def _possible(self, returns: TagReturns) -> np.ndarray:
        size, times = len(returns.regions), len(returns.times)
        recovery = np.eye(size, dtype=bool) | (self._recovery != "diagonal")
        return process.cell_probabilities(returns, np.ones((times - 1, size, size), bool), np.stack([recovery] * times))

    def _problem(self, *, unobserved: bool = False) -> Problem:
        returns = self._returns
        size, times = len(returns.regions), len(returns.times)
        cells = np.arange(times * size)
        steps = cells[:-size]
        index = {
            "survival": steps % size if self._transition == "constant" else steps,
            "movement": steps if self._transition == "full" else steps % size,
            "recovery": cells // size if self._recovery == "origin_independent" else cells,
        }
        count = {name: len(np.unique(rows)) for name, rows in index.items()}
        # Each row's reference cell is its own region.
        movement_slots = row_slots(np.ones((count["movement"], size), bool), cells[: count["movement"]] % size)
        sites = np.full((count["recovery"], size), self._recovery != "diagonal")
        site_slots = row_slots(sites, cells[: count["recovery"]] % size)
        data = {
            **cohorts.fate_data(returns, cohorts.fates(returns, self._possible(returns) if unobserved else None)),
            **{f"n_{name}": number for name, number in count.items()},
            **{f"{name}_index": rows + 1 for name, rows in index.items()},
            "movement_slots": movement_slots.ravel(),
            "site_slots": site_slots.ravel(),
            "survival_first": int(self._transition == "constant" and self._recovery != "origin_independent"),
            "use_prior": 1,
        }
        parameters = {
            "survival_logit": count["survival"],
            "movement_logit": n_logits(movement_slots),
            "recovery_logit": count["recovery"],
            "site_logit": n_logits(site_slots),
        }
        return Problem(read_program(self._program), data, parameters)

    def _guess(self, problem: Problem) -> np.ndarray:
        # Most fish stay where they are, and few are recovered.
        return np.repeat([0.0, -1.5, -2.5, -1.0], list(problem.parameters.values()))

    def _label(self, outputs: Mapping[str, np.ndarray]) -> xr.Dataset:
        size = len(self._returns.regions)
        recovery = outputs["recovery"].reshape(-1, len(self._returns.times), size, size)
        transition = (
            outputs["transition"].reshape(recovery[:, 1:].shape) if "transition" in outputs else recovery[:, 1:]
        )
        rates = self._quantities(transition, recovery)
        shared = {"full": [], "constant_emigration": ["movement"], "constant": ["transition", "movement", "survival"]}
        return rates.assign(
            {name: rates[name].isel(interval=0, drop=True) for name in shared[self._transition] if name in rates}
        )

    def _quantities(self, transition: np.ndarray, recovery: np.ndarray) -> xr.Dataset:
        def array(values: np.ndarray, times: Mapping[str, Any]) -> xr.DataArray:
            axes = dict(list({**times, **self._matrix}.items())[: values.ndim - 1])
            return sampled(values, axes)

        if not transition.size:
            return xr.Dataset({"recovery": array(recovery, self._times)})
        survival = transition.sum(axis=-1)
        with np.errstate(invalid="ignore"):
            movement = transition / survival[..., None]
        rates = {
            "transition": array(transition, self._intervals),
            "recovery": array(recovery, self._times),
            "movement": array(movement, self._intervals),
            "survival": array(survival, self._intervals),
            "loss": array(np.maximum(1 - survival - recovery[:, :-1].sum(axis=-1), 0), self._intervals),
        }
        if late := self._returns.times[(k := self._release_steps) :]:
            alive = np.stack(list(accumulate(transition[:, k - 1 :].swapaxes(0, 1), np.matmul)), axis=1)
            rates["late_recovery"] = array(alive @ recovery[:, k:], {"late_time": late})
        return xr.Dataset(rates)

    def _prior_points(self, draws: int, rng: np.random.Generator) -> tuple[Problem, list[np.ndarray]]:
        problem, size = self._problem(), len(self._returns.regions)
        parts = []
        for total, rows in (("survival", "movement"), ("recovery", "site")):
            parts.append(rng.logistic(size=(draws, problem.parameters[f"{total}_logit"])))
            parts.append(priors.dirichlet_logits(problem.data[f"{rows}_slots"].reshape(-1, size), 1, draws, rng))
        return problem, parts

    def _cells(self) -> Cells:
        returns = self._returns
        return cohorts.recovery_cells(
            returns,
            self._possible(returns),
            returns._cohorts["count"],
            lambda rates: (process.cell_probabilities(returns, *self._rates(rates)), None),
        )

    def _truth(self, rates: Any) -> xr.Dataset:
        return self.derived_rates(rates)

    def _labels(self) -> dict[str, Any]:
        return cohorts.labels(self._returns)

    def _description(self) -> str:
        return f"MatrixRecovery(transition={self._transition!r}, recovery={self._recovery!r})"

    def _is_special_case_of(self, other: Any) -> bool:
        return (
            isinstance(other, MatrixRecovery)
            and _TRANSITIONS.index(self._transition) >= _TRANSITIONS.index(other._transition)
            and other._recovery in ("full", self._recovery)
        )

    def _saturated(self) -> tuple[float, int]:
        return cohorts.saturated(cohorts.fates(self._returns), self._possible(self._returns))
