"""Turn an ``effects`` formula into design columns that are zero at the baseline, whatever the covariates' origins."""

import re
import warnings
from collections import Counter
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from itertools import product

import numpy as np
import pandas as pd

from tagmove.errors import DataError, warn
from tagmove.rates.factors import Column, Factor, Sample
from tagmove.tables.covariates import Doubt


class Formula:
    """A parsed formula. ``known`` are the names that it may use, which tells ``total.length`` from ``size.mean``."""

    def __init__(self, text: str, known: Collection[str]) -> None:
        import formulaic  # slow to import, and most models have no formula

        self.text = text
        try:
            parsed = formulaic.Formula(text)
            if hasattr(parsed, "lhs") or "1" not in map(str, parsed):
                raise ValueError("give only the terms to add, with no response and no change to the intercept")
            _refuse_lost_powers(text)
            self.parsed_terms = list(parsed)
            self.factors = {
                each.expr: Factor(each.expr, known, is_name=each.eval_method.value == "lookup")
                for term in parsed
                for each in term.factors
                if each.eval_method.value != "literal"
            }
        except Exception as error:  # formulaic has several kinds, and also lets Python's through
            reason = re.sub(r"\x1b\[[\d;]*m", "", str(error))  # formulaic colours it for a terminal
            odd = [name for name in known if name in text and not name.isidentifier() and f"`{name}`" not in text]
            remedy = f"\nWrite that name between backticks: `{odd[0]}`." if odd else ""
            raise DataError(f"effects={text!r} is not a usable formula: {reason}{remedy}") from error
        self.terms = [
            [self.factors[each.expr] for each in term.factors if each.expr in self.factors] for term in parsed
        ]
        self.variables = sorted({name for factor in self.factors.values() for name in factor.variables})
        self.classes = {factor.class_variable for factor in self.factors.values()}

    @property
    def bare_variables(self) -> set[str]:
        """Those that stand only as plain names, and so leave it to the data whether they are classes or numbers."""
        return set(self.variables) - {name for f in self.factors.values() if not f.is_name for name in f.variables}

    def settle(self, doubts: Mapping[str, Doubt]) -> None:
        """Act on what the data leave in doubt about the types of the variables."""
        for name in sorted((doubts.keys() & set(self.variables)) - self.classes):
            doubt = doubts[name]
            is_bare = name in self.bare_variables
            if doubt["action"] == "refuse":
                raise DataError(doubt["message"])
            if is_bare and doubt["action"] == "warn":
                warn(doubt["message"])
            elif is_bare:
                self.classes.add(name)

    @property
    def is_additive(self) -> bool:
        """Whether it has main effects alone, with no interaction, product or power."""
        degrees = [sum(factor.powers.values()) for factor in self.factors.values() if factor.powers]
        return all(len(term) <= 1 for term in self.terms) and max(degrees, default=1) == 1

    @property
    def multiplied(self) -> list[str]:
        """The variables that enter its products and powers as they are."""
        names = {name for factor in self.factors.values() for name in factor.powers or ()}
        return [] if self.is_additive else sorted(names)

    def lacks_lower_powers(self, factor: Factor) -> bool:
        """Whether centring inside ``factor`` would change the model, as in ``I(size**2)`` without ``size``."""
        present: list[Counter[str]] = [Counter()]
        for term in self.terms:
            present.append(sum((each.powers for each in term if each.powers), Counter()))
            present += [each.powers for each in term if each.powers]
        powers = factor.powers or Counter()
        lower = product(*(range(power + 1) for power in powers.values()))
        return any(Counter(dict(zip(powers, each, strict=True))) not in present for each in lower)

    def lacks_margin(self, factor: Factor) -> bool:
        """Whether ``factor`` multiplies something that is not also a term by itself."""
        present = [set(term) for term in self.terms]
        return any(term - {factor} not in present for term in present if factor in term)


class Effects:
    """A formula settled on the fitted data, which gives the same columns at any other values.

    Parameters
    ----------
    contexts
        Every combination of the variables that the fit needs; classes are categorical.
    baseline
        The value at which each variable has no effect. The rest are those that baseline rates vary by,
        and terms made only of such classes vanish.
    centres
        For each number, the value from which it is measured in products and powers. Without them, these
        are taken as written.
    """

    def __init__(
        self,
        formula: Formula,
        contexts: pd.DataFrame,
        baseline: Mapping[str, object],
        centres: Mapping[str, float],
        sample: Sample,
    ) -> None:
        import formulaic
        from formulaic.parser.types import Factor as Lookup
        from formulaic.parser.types import Term

        self.formula, self._baseline, self._centres = formula, baseline, centres
        # Factors are evaluated here. Formulaic looks their values up, codes the classes and multiplies out.
        lookups = [
            Term([Lookup(f.expr, eval_method="lookup") if f.expr in formula.factors else f for f in term.factors])
            for term in formula.parsed_terms
        ]
        with self._evaluating():
            for factor in formula.factors.values():
                factor.freeze(contexts, sample)
            values = self._factor_values(contexts)
            self._spec = formulaic.model_matrix(
                formulaic.Formula(lookups), contexts[[]], context=values, na_action="ignore"
            ).model_spec
        self._varies = (self._all_columns(contexts) != 0).any()
        absorbed = {name for name in contexts if name not in baseline and contexts[name].dtype == "category"}
        for term, factors in zip(lookups, formula.terms, strict=True):
            names = {name for factor in factors for name in factor.variables}
            if not names <= absorbed and not self._varies.iloc[list(self._spec.term_indices[term])].any():
                raise DataError(
                    f"effects={formula.text!r}: {term} does not vary apart from by=[...]. Remove it from one of them."
                )
        if not self._varies.any():
            raise DataError(f"effects={formula.text!r} adds nothing to by=[...]. Remove it from one of them.")

    @property
    def uncentred_powers(self) -> list[str]:
        """Powers that are taken as written, and so depend on a covariate's origin."""
        factors = self.formula.factors.values()
        return [f.text for f in factors if set(f.variables) & set(self._centres) and self.formula.lacks_lower_powers(f)]

    def columns(self, rows: pd.DataFrame) -> pd.DataFrame:
        """Each term in each row, less its value at the baseline."""
        return self._all_columns(rows).loc[:, self._varies]

    def _all_columns(self, rows: pd.DataFrame) -> pd.DataFrame:
        with self._evaluating():
            here, there = (
                self._spec.get_model_matrix(frame[[]], context=self._factor_values(frame)).to_numpy(float)
                for frame in (rows, _held_at(rows, self._baseline))
            )
            columns = pd.DataFrame(here - there, columns=list(self._spec.column_names))
        if (broken := ~np.isfinite(columns).all()).any():
            problem = "is not a finite number for every animal and occasion"
            raise DataError(f"effects={self.formula.text!r}: {broken.idxmax()} {problem}.")
        return columns

    def _factor_values(self, rows: pd.DataFrame) -> dict[str, Column]:
        return {text: self._centred(factor, rows) for text, factor in self.formula.factors.items()}

    def _centred(self, factor: Factor, rows: pd.DataFrame) -> Column:
        """The factor, measured from the centre of its covariates if it is a number."""
        from formulaic.materializers.types import FactorValues

        centres = {name: self._centres[name] for name in factor.variables if name in self._centres}
        is_power = factor.powers is not None and not self.formula.lacks_lower_powers(factor)
        if is_power or factor.is_raw_polynomial:
            return factor.at(rows.assign(**{name: rows[name] - centre for name, centre in centres.items()}))
        values = factor.at(rows)
        metadata = getattr(values, "__formulaic_metadata__", None)
        if not centres or (metadata and metadata.kind.value == "categorical"):
            return values
        at_centre = factor.at(_held_at(rows, centres))
        if isinstance(values, dict):  # the columns of a spline
            centred: Column = {key: values[key] - at_centre[key] for key in values}
        else:
            is_number = np.asarray(values).dtype.kind in "biuf"
            # A factor that switches another term on keeps its meaning: centring could reverse it.
            if not is_number or (factor.is_switch and self.formula.lacks_margin(factor)):
                return values
            centred = np.asarray(values, float) - np.asarray(at_centre, float)
        return FactorValues(centred, metadata=metadata) if metadata else centred

    @contextmanager
    def _evaluating(self) -> Iterator[None]:
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                yield
        except Exception as error:
            raise DataError(f"effects={self.formula.text!r} cannot be evaluated: {error}") from error


def _held_at(rows: pd.DataFrame, values: Mapping[str, object]) -> pd.DataFrame:
    held = rows.copy()
    for name, value in values.items():
        held[name] = pd.Series(value, rows.index, rows[name].dtype)
    return held


def _refuse_lost_powers(text: str) -> None:
    """In a formula ``size**2`` and ``size:size`` cross ``size`` with itself, which leaves a straight line."""
    from formulaic.parser.algos.tokenize import tokenize

    tokens = [token.token for token in tokenize(text)]
    for left, operator, right in zip(tokens, tokens[1:], tokens[2:], strict=False):
        is_power = operator in ("**", "^") and left != ")"
        if is_power or (operator in ("*", ":") and left == right):
            remedy = f"For a power, write I({left}**{right if is_power else 2})"
            raise ValueError(f"{left}{operator}{right} means just {left} here. {remedy}")
