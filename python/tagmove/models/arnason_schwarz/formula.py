"""Turn an ``effects`` formula into design columns that are zero at the baseline."""

import re
import warnings
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd

from tagmove.errors import DataError


def formula_variables(formula: str | None) -> list[str]:
    if not formula:
        return []
    if re.search(r"\b(scale|center|standardize)\(", formula):
        raise DataError(
            f"effects={formula!r}: covariates are centred already. For other units, add a scaled covariate."
        )
    from formulaic import Formula  # slow to import, and most models have no formula

    try:
        parsed = Formula(formula)
        if hasattr(parsed, "lhs") or "1" not in map(str, parsed):
            raise ValueError("give only the terms to add, with no response and no change to the intercept")
        return sorted(map(str, parsed.required_variables))
    except Exception as error:  # formulaic has several kinds, and also lets Python's through
        raise DataError(f"effects={formula!r} is not a usable formula: {error}") from error


def is_class_in(formula: str, name: str) -> bool:
    return bool(re.search(rf"\bC\(\s*`?{re.escape(name)}\b", formula))


def design_columns(
    formula: str,
    contexts: pd.DataFrame,
    baseline: Mapping[str, Any],
    absorbed: Collection[str],
    new: pd.DataFrame | None = None,
) -> pd.DataFrame:
    """Each term in each context, less its value with the variables in ``baseline`` at their reference.

    Terms made only of ``absorbed`` variables, which the baseline rates already vary by, vanish.
    With ``new``, the same columns are evaluated at those rows instead.
    """
    from formulaic import model_matrix

    def at_baseline(rows: pd.DataFrame) -> pd.DataFrame:
        return rows.assign(**{name: pd.Series(value, rows.index, rows[name].dtype) for name, value in baseline.items()})

    def differences(rows: pd.DataFrame) -> pd.DataFrame:
        here, there = (spec.get_model_matrix(frame, context={}).to_numpy(float) for frame in (rows, at_baseline(rows)))
        return pd.DataFrame(here - there, columns=list(spec.column_names))

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            spec = model_matrix(formula, contexts, context={}, na_action="ignore").model_spec
            design = differences(contexts)
            wanted = design if new is None else differences(new)
    except Exception as error:
        raise DataError(f"effects={formula!r} cannot be evaluated: {error}") from error
    if (broken := ~np.isfinite(wanted).all()).any():
        raise DataError(f"effects={formula!r}: {broken.idxmax()} is not a finite number for every animal and occasion.")
    varies = design.abs().max() > 1e-13
    for term, columns in spec.term_indices.items():
        names = set(map(str, spec.term_variables[term])) & set(contexts)
        if not names <= set(absorbed) and not varies.iloc[list(columns)].any():
            raise DataError(
                f"effects={formula!r}: {term} does not vary apart from by=[...]. Remove it from one of them."
            )
    if not varies.any():
        raise DataError(f"effects={formula!r} adds nothing to by=[...]. Remove it from one of them.")
    return wanted.loc[:, varies]
