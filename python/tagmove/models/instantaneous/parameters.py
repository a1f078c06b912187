"""The parameters of all the rates, end to end in the few vectors that the Stan program declares."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from tagmove.engines.interface import StanData
from tagmove.inference.blocks import Block, Outputs, Quantities
from tagmove.models.counts import dispersion_block
from tagmove.models.instantaneous.structure import InstantaneousStructure
from tagmove.models.rate_designs import Values, effect_block, random_blocks
from tagmove.rates.parameters import Arrays, Parameters

_FIXED = 1  # the slot of a context that takes no parameter
_POISSON = 1e12  # stands for an infinite dispersion, which JSON cannot hold


class StackedParameters:
    """With ``given``, every rate is fixed at those values, and any dispersion at that one."""

    def __init__(
        self, structure: InstantaneousStructure, given: Values | None = None, dispersion: float | None = None
    ) -> None:
        self._structure = structure
        self._dispersion = dispersion or structure.options.known_dispersion
        self.rates = structure.designs.parameters_at(given)
        self._random = [each for each in self.rates.values() if each.n_deviations]
        # Each rate's places among the coefficients, which are all the effects and then all the deviations.
        n_effects = [each.n_effects for each in self.rates.values()]
        sizes = [*n_effects, *(each.n_deviations for each in self.rates.values())]
        spans = np.split(np.arange(sum(sizes)), np.cumsum(sizes)[:-1])
        self._coefficients = {name: np.append(spans[i], spans[len(n_effects) + i]) for i, name in enumerate(self.rates)}
        self._n_coefficients = sum(sizes)

    def parts(self) -> dict[str, list[Block]]:
        """For each of Stan's vectors, the blocks of the rates that it holds."""
        structure, rates = self._structure, self.rates
        shares = [] if structure.timing == "continuous" else ["movement"]

        def baselines(names: Sequence[str]) -> list[Block]:
            return [structure.designs.baseline_block(name, shared=name in structure.shared_levels) for name in names]

        random = [random_blocks(each) for each in self._random]
        return {
            "hazard_log": baselines(structure.hazards),
            "chance_logit": baselines(structure.probabilities),
            "movement_logit": baselines(shares),
            "effect": [effect_block(each) for each in rates.values()],
            "standard": [standard for standard, _ in random],
            "raw_sd": [raw_sd for _, raw_sd in random],
        }

    def blocks(self) -> list[Block]:
        parts = self.parts()

        def labels(outputs: Outputs) -> Quantities:
            own = dict(outputs)
            for vector, blocks in parts.items():
                if vector in outputs:
                    pieces = np.split(outputs[vector], np.cumsum([block.size for block in blocks])[:-1], axis=1)
                    own |= {block.name: piece for block, piece in zip(blocks, pieces, strict=True)}
            labelled = [block.labels(own) for blocks in parts.values() for block in blocks]
            return {name: array for each in labelled for name, array in each.items()}

        # A rate can draw on several vectors, so the first labels them all.
        first, *others = (_joined(vector, blocks) for vector, blocks in parts.items())
        return [replace(first, labels=labels), *others, dispersion_block(self._dispersion is None)]

    def positions(self) -> dict[str, object]:
        """What the positions in Stan's vectors stand for."""
        vectors = {vector: {each.name: each.size for each in blocks} for vector, blocks in self.parts().items()}
        return {"vectors": vectors, **self._structure.designs.positions()}

    def arrays(self) -> StanData:
        rates = list(self.rates.values())
        return {
            "n_effects": sum(each.n_effects for each in rates),
            "effect_sd": np.repeat(
                [float(each.design.rate.effect_sd) for each in rates], [each.n_effects for each in rates]
            ),
            "n_random": len(self._random),
            "sd_prior": np.array([each.random_arrays[f"{each.design.spec.name}_sd_prior"] for each in self._random]),
            "n_deviations": sum(each.n_deviations for each in rates),
            "deviation_owner": np.repeat(
                np.arange(len(self._random)) + 1, np.array([each.n_deviations for each in self._random], int)
            ),
            **self._single_arrays("hazard", self._structure.hazards),
            **self._single_arrays("chance", self._structure.probabilities),
            **self._share_arrays(),
            **self._shared_levels(),
            "n_dispersions": int(self._dispersion is None),
            "fixed_dispersion": min(self._dispersion or 1, _POISSON),
        }

    def _shared_levels(self) -> Arrays:
        """Optional data, and absent where no level is shared: study folders keep a hash of the rest."""
        spans, end = [], 0
        for name in self._structure.hazards:
            first = end + 1
            end = end + self.rates[name].n_baselines
            if name in self._structure.shared_levels and end >= first:
                spans.append((first, end))
        return {"n_shared": len(spans), "shared_span": np.array(spans)} if spans else {}

    def in_stan_table(self, places: np.ndarray) -> np.ndarray:
        """Places in the table of rates, from 1. Stan has shares by column, among rows that are not contexts."""
        structure = self._structure
        if structure.timing == "continuous":
            return places + 1
        shares = self.rates["movement"]
        offset = structure.offset["movement"]
        context, destination = np.divmod(places - offset, len(structure.regions))
        return offset + destination * shares.arrays["n_movement_contexts"] + shares.rows[context] + 1

    def _single_arrays(self, kind: str, names: Sequence[str]) -> Arrays:
        slots, fixed, designs, n_baselines = [], [], [], 0
        for name in names:
            parameters = self.rates[name]
            own = _without_name(parameters)
            slots.append(np.where(own["slots"] > _FIXED, own["slots"] + n_baselines, _FIXED))
            fixed.append(own["fixed"])
            designs.append(np.zeros((len(own["slots"]), self._n_coefficients)))
            designs[-1][:, self._coefficients[name]] = own["design"]
            n_baselines += parameters.n_baselines
        return {
            f"n_{kind}s": n_baselines,
            f"{kind}_prior": np.vstack([self.rates[name].prior for name in names]),
            f"n_{kind}_contexts": sum(map(len, slots)),
            f"{kind}_slots": np.concatenate(slots),
            f"{kind}_fixed": np.concatenate(fixed),
            f"{kind}_design": np.vstack(designs),
        }

    def _share_arrays(self) -> Arrays:
        if self._structure.timing != "continuous":
            arrays = {
                name: value for name, value in self.rates["movement"].arrays.items() if name != "n_movement_effects"
            }
            shared_slots = np.append(_FIXED, self._coefficients["movement"] + 2)
            return arrays | {"movement_effect_slots": shared_slots[np.asarray(arrays["movement_effect_slots"]) - 1]}
        size = len(self._structure.regions)
        none = np.zeros(0, int)
        return {  # one fixed row, which nothing reads
            "n_movement": 0,
            "n_movement_contexts": 1,
            "movement_slots": np.full(size, _FIXED),
            "movement_fixed": np.eye(1, size),
            "n_movement_prior_cells": 0,
            "movement_prior_cell": none,
            "movement_prior": none,
            "n_movement_terms": 0,
            "movement_design": np.zeros((1, 0)),
            "movement_effect_slots": none,
            "n_movement_reported": 1,
        }


def _without_name(parameters: Parameters) -> Mapping[str, np.ndarray]:
    name = parameters.design.spec.name
    return {part: np.asarray(parameters.arrays[f"{name}_{part}"]) for part in ("slots", "fixed", "design")}


def _joined(name: str, blocks: Sequence[Block]) -> Block:
    filled = [block for block in blocks if block.size]

    def prior(rng: np.random.Generator, shape: tuple[int, int]) -> np.ndarray:
        return np.hstack([block.prior(rng, (shape[0], block.size)) for block in filled])

    start = np.concatenate([np.zeros(0), *(np.broadcast_to(block.start, block.size) for block in filled)])
    return Block(name=name, size=len(start), start=start, prior=prior)
