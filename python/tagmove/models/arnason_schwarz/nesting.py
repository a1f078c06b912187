"""Whether one model is a special case of another, rate by rate."""

import numpy as np

from tagmove.models.arnason_schwarz.outcomes import canonical_rows
from tagmove.models.arnason_schwarz.structure import MultistateStructure
from tagmove.rates.design import spans
from tagmove.rates.variables import group_codes


def is_nested(reduced: MultistateStructure, general: MultistateStructure) -> bool:
    """Whether every logit that ``reduced`` can give the animals, ``general`` can give them too."""
    ours, theirs = reduced.encounters, general.encounters
    our_rows, their_rows = canonical_rows(ours), canonical_rows(theirs)
    same_animals = np.array_equal(ours.count[our_rows], theirs.count[their_rows])
    same_steps = np.array_equal(ours.intervals, theirs.intervals)
    if reduced.states.labels != general.states.labels or not same_animals or not same_steps:
        return False
    if list(reduced.roles) != list(general.roles):  # a rate that one lacks would lie on its bound in the other
        return False
    our_profiles, their_profiles = _with_twins(reduced, our_rows), _with_twins(general, their_rows)
    _, examples = group_codes([our_profiles, their_profiles], our_profiles.shape)
    for name, narrow in reduced.designs.items():
        wide = general.designs[name]
        narrow_contexts = narrow.context[narrow.case[our_profiles[examples]]]
        wide_contexts = wide.context[wide.case[their_profiles[examples]]]
        if not spans(wide, wide_contexts, narrow, narrow_contexts):
            return False
    return True


def _with_twins(structure: MultistateStructure, rows: np.ndarray) -> np.ndarray:
    return np.append(structure.profile[rows], structure.profile[rows] + structure.after_sighting)
