"""Stan data, labels and likelihood for ``stan/matrix_recovery.stan``."""

from itertools import accumulate

import numpy as np
import xarray as xr
from scipy.special import log_expit, log_softmax

from tagmove.data.cohorts import Cohorts
from tagmove.data.returns import TagReturns
from tagmove.engines.interface import StanData
from tagmove.errors import DataError, muted
from tagmove.facade import wrapped
from tagmove.inference import priors
from tagmove.inference.blocks import Block, Outputs, Quantities
from tagmove.inference.definition import Definition
from tagmove.inference.plain import Plain
from tagmove.inference.predictive import Cells
from tagmove.inference.prior_sensitivity import DefaultPrior, DrawsByName
from tagmove.models import cohorts, projection
from tagmove.models.matrix_recovery.options import TRANSITIONS, MatrixOptions
from tagmove.models.matrix_recovery.plain import plain_form
from tagmove.models.matrix_recovery.structure import Routes, Rows, n_distinct
from tagmove.models.movement import log_odds, n_logits, row_logits
from tagmove.results.delta_method import Scale
from tagmove.results.rate_sets import Rates, named_rates
from tagmove.tables.grids import rate_array, refuse_cell, sampled

_ROUNDING = 1e-15  # of 1 less a sum of probabilities
_DERIVED = ("movement", "survival", "loss", "late_recovery")
_SCALES: dict[str, Scale] = dict.fromkeys(("transition", "recovery", *_DERIVED), "logit")
_CONSTANT = {"full": (), "constant_emigration": ("movement",), "constant": ("transition", "movement", "survival")}


class MatrixDefinition(Definition[TagReturns, MatrixOptions]):
    program = "matrix_recovery"
    scales = _SCALES

    def __init__(self, data: TagReturns, options: MatrixOptions) -> None:
        super().__init__(data, options)
        given = cohorts.check_returns(data)
        self._notes = cohorts.warn_of_pooling(given)
        reason = "with diagonal recovery, no fish is recovered outside its region in the step of its release"
        self.routes = routes = Routes.of(given.regions, options.moves, options.must_leave, options.recovery)
        if routes.is_restricted:
            reason = f"no route leads there in that time with recovery={options.recovery!r}{routes.description}"
        self.returns, self.left_out = cohorts.without_impossible(
            given, self.possible(given), options.impossible, reason
        )
        self.simulated = given.simulated
        self.tags = int(given.released.sum())
        settings = f"transition={options.transition!r}, recovery={options.recovery!r}{routes.description}"
        self.description = f"MatrixRecovery({settings})"
        self.outcomes = cohorts.fate_outcomes(self.returns, cohorts.fates(self.returns))
        self.rows = Rows.of(len(given.times), routes, options)
        matrix = {"origin": given.regions, "destination": given.regions}
        self._by_interval = {"interval": given.times[:-1], **matrix}
        self._by_time = {"time": given.times, **matrix}

    @property
    def blocks(self) -> list[Block]:
        """The starts say that most fish stay where they are, and that few are recovered."""
        rows = self.rows
        return [
            Block(name="survival_logit", size=n_distinct(rows.survival), labels=self._label_transition),
            Block(
                name="movement_logit",
                size=n_logits(rows.movement_slots),
                start=-1.5,
                prior=priors.dirichlet(rows.movement_slots, 1),
            ),
            Block(name="recovery_logit", size=n_distinct(rows.recovery), start=-2.5, labels=self._label_recovery),
            Block(
                name="site_logit", size=n_logits(rows.site_slots), start=-1, prior=priors.dirichlet(rows.site_slots, 1)
            ),
        ]

    def default_priors(self) -> list[DefaultPrior]:
        """All are uniform: on survival and the chance of recovery, and on the rows of shares that divide each."""
        remedy = "Hold rates constant where you can, with transition=, and report maximize, which has no priors."

        def of_logits(name: str, vector: str, slots: np.ndarray | None = None) -> DefaultPrior:
            def log_density(draws: DrawsByName) -> np.ndarray:
                logits = draws[vector]
                if slots is None:
                    return (log_expit(logits) + log_expit(-logits)).sum(axis=1)
                by_slot = np.column_stack([np.full(len(logits), -np.inf), np.zeros(len(logits)), logits])
                rows = slots[(slots > 1).any(axis=1)]
                return log_softmax(by_slot[:, rows - 1], axis=2)[:, rows > 1].sum(axis=1)

            return DefaultPrior(name, log_density, remedy)

        every = {
            "survival_logit": ("survival", None),
            "movement_logit": ("movement", self.rows.movement_slots),
            "recovery_logit": ("recovery", None),
            "site_logit": ("the region of recovery", self.rows.site_slots),
        }
        return [
            of_logits(every[block.name][0], block.name, every[block.name][1]) for block in self.blocks if block.size
        ]

    def stan_data(self, *, unobserved: bool = False) -> StanData:
        returns, rows, options = self.returns, self.rows, self.options
        return {
            **cohorts.fate_data(returns, cohorts.fates(returns, self.possible(returns) if unobserved else None)),
            "n_survival": n_distinct(rows.survival),
            "n_movement": n_distinct(rows.movement),
            "n_recovery": n_distinct(rows.recovery),
            "survival_index": rows.survival + 1,
            "movement_index": rows.movement + 1,
            "recovery_index": rows.recovery + 1,
            "movement_slots": rows.movement_slots.ravel(),
            "site_slots": rows.site_slots.ravel(),
            "survival_first": int(options.transition == "constant" and options.recovery != "origin_independent"),
            "use_prior": 1,
        }

    def data_labels(self) -> dict[str, object]:
        return cohorts.labels(self.returns)

    def plain(self) -> Plain:
        if self.routes.is_restricted:
            raise DataError("The plain program has no moves= or must_leave=. Export the full program instead.")
        return plain_form(self.returns, self.options.transition, self.options.recovery)

    def notes(self) -> list[str]:
        return self._notes

    def _label_transition(self, outputs: Outputs) -> Quantities:
        return {"transition": sampled(outputs["transition"], self._by_interval)} if "transition" in outputs else {}

    def _label_recovery(self, outputs: Outputs) -> Quantities:
        return {"recovery": sampled(outputs["recovery"], self._by_time)}

    def derived(self, quantities: Quantities) -> Quantities:
        constant = _CONSTANT[self.options.transition]
        return {
            name: array.isel(interval=0, drop=True) if name in constant else array
            for name, array in self._with_totals(quantities).items()
        }

    def _with_totals(self, matrices: Quantities) -> Quantities:
        """``transition`` and ``recovery``, and what follows from them in every interval."""
        if len(self.returns.times) == 1:
            return {"recovery": matrices["recovery"]}
        transition = matrices["transition"].values
        recovery = matrices["recovery"].values
        by_origin = {"interval": self.returns.times[:-1], "origin": self.returns.regions}
        survival = transition.sum(axis=-1)
        with np.errstate(invalid="ignore"):
            movement = transition / survival[..., None]
        rates = matrices | {
            "movement": sampled(movement, self._by_interval),
            "survival": sampled(survival, by_origin),
            "loss": sampled(np.maximum(1 - survival - recovery[:, :-1].sum(axis=-1), 0), by_origin),
        }
        last_release = int(self.returns.release_step.max())
        if late := self.returns.times[last_release + 1 :]:
            onward = transition[:, last_release:].swapaxes(0, 1)
            alive = np.stack(list(accumulate(onward, np.matmul)), axis=1)
            axes = {"late_time": late, "origin": self.returns.regions, "destination": self.returns.regions}
            rates["late_recovery"] = sampled(alive @ recovery[:, last_release + 1 :], axes)
        return rates

    def read(self, rates: Rates) -> tuple[np.ndarray, np.ndarray]:
        """A user's transition and recovery matrices, for every step."""
        needed = ["transition", "recovery"] if len(self.returns.times) > 1 else ["recovery"]
        named = named_rates(rates, needed, ("transition", *_DERIVED))
        given = named.get("transition", 0)
        if isinstance(given, xr.DataArray) and "time" in given.dims:
            given = given.rename(time="interval")
        transition = rate_array(given, "transition", self._by_interval)
        recovery = rate_array(named["recovery"], "recovery", self._by_time)
        forbidden = "is {:g}, but moves or must_leave forbids it."
        refuse_cell((transition > 0) & ~self.routes.transition, "transition", self._by_interval, forbidden, transition)
        refuse_cell((recovery > 0) & ~self.routes.reach, "recovery", self._by_time, forbidden, recovery)
        totals = recovery.sum(axis=2)
        totals[:-1] += transition.sum(axis=2)
        problem = "sum to {:.6g}. A fish cannot both survive and be recovered, so the limit is 1."
        refuse_cell(totals > 1 + 1e-9, "transition and recovery", self._by_time, problem, totals)
        return transition, recovery

    def label_rates(self, rates: Rates) -> xr.Dataset:
        transition, recovery = self.read(rates)
        matrices = {
            "transition": sampled(transition[None], self._by_interval),
            "recovery": sampled(recovery[None], self._by_time),
        }
        return xr.Dataset(self._with_totals(matrices)).isel(sample=0)

    def possible(self, returns: Cohorts) -> np.ndarray:
        """Which (cohort, time, region) can hold a recovery."""
        n_times = len(returns.times)
        transition = np.tile(self.routes.transition, (n_times - 1, 1, 1))
        return projection.possible_recoveries(returns, transition, np.tile(self.routes.recovery, (n_times, 1, 1)))

    def probabilities(self, rates: Rates) -> np.ndarray:
        steps = projection.matrix_steps(*self.read(rates))
        return projection.expected_recoveries(self.returns, steps, np.ones(len(self.returns)))

    def log_likelihood(self, rates: Rates, engine: str | None) -> float:
        """By the full model, so the rates need not obey this one's ``transition`` and ``recovery``."""
        transition, recovery = self.read(rates)
        if self._rules_out_a_fish(transition, recovery):
            return -np.inf
        with muted():  # of the pooling, which this model has announced
            full = MatrixDefinition(wrapped(TagReturns, self.returns), MatrixOptions())
        size = len(self.returns.regions)
        moved = transition.reshape(-1, size)
        caught = recovery.reshape(-1, size)
        survival = moved.sum(axis=1)
        recovered = caught.sum(axis=1)
        parts = {
            "survival_logit": log_odds(survival, 1 - survival - recovered[: len(survival)]),
            "movement_logit": row_logits(moved, full.rows.movement_slots),
            "recovery_logit": log_odds(recovered, 1 - recovered),
            "site_logit": row_logits(caught, full.rows.site_slots),
        }
        return self.outcomes.total(full.log_probability(full.stan_data(), parts, engine))

    def _rules_out_a_fish(self, transition: np.ndarray, recovery: np.ndarray) -> bool:
        fates = cohorts.fates(self.returns)
        never = fates["time"] == cohorts.NEVER
        reached = projection.possible_recoveries(self.returns, transition, recovery)
        steps = projection.matrix_steps(transition, recovery)
        unseen = 1 - projection.expected_recoveries(self.returns, steps, np.ones(len(self.returns))).sum(axis=(1, 2))
        is_unreached = not cohorts.at_cells(fates[~never], reached).all()
        return is_unreached or bool((unseen[fates["cohort"][never]] < _ROUNDING).any())

    def simulate(self, rates: Rates, rng: np.random.Generator) -> TagReturns:
        steps = projection.matrix_steps(*self.read(rates))
        found = projection.simulate_recoveries(self.returns, steps, self.returns.released, rng)
        return cohorts.simulated_returns(self.returns, found)

    def cells(self) -> Cells:
        listed = self.possible(self.returns)
        return cohorts.recovery_cells(
            self.returns, listed, self.returns.released, lambda r: (self.probabilities(r), None)
        )

    def saturated(self) -> tuple[float, int]:
        return cohorts.saturated(cohorts.fates(self.returns), self.possible(self.returns))

    def is_special_case_of(self, other: object) -> bool:
        if not isinstance(other, MatrixDefinition):
            return False
        ours, theirs = self.options, other.options
        is_simpler = TRANSITIONS.index(ours.transition) >= TRANSITIONS.index(theirs.transition)
        return is_simpler and theirs.recovery in ("full", ours.recovery) and self.routes.is_within(other.routes)
