"""The factors of a formula, such as ``size`` or ``bs(size, df=4)``, as functions of one row at a time."""

import ast
import builtins
import re
from collections import Counter
from collections.abc import Callable, Collection, Mapping, Sequence
from functools import partial
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

# The values of some variables in the fitted data: a row for each animal, or for each occasion.
Sample = Callable[[Sequence[str]], pd.DataFrame]
Column: TypeAlias = Any  # whatever a user's expression gives: an array, a Series, or a dict of a spline's columns

_PROBE_ROWS = 1009  # a length that no summary of a column has by chance
_RAW_POLYNOMIAL = re.compile(r"poly\(_variable\d+, .*True.*\)")
_SWITCH = re.compile(r"[<>]|[=!]=|\b(maximum|minimum|clip|isin|between)\(")
_SPLINE_DEFAULTS = {
    "bs": {"extrapolation": "extend"},
    # Unconstrained, these span a constant, which the baseline rate already is.
    **{name: {"constraints": "center"} for name in ("cr", "cs", "cc")},
}


class Factor:
    """One factor. Until `freeze` is called, anything that it takes from a whole column is not settled.

    Attributes
    ----------
    text
        As written, and as the results name it.
    variables
        The names that it reads.
    powers
        The power of each variable, if it is a product of whole powers such as ``I(size**2)``; else None.
    is_switch
        Whether it is a threshold or a hinge, whose zero means "off".
    """

    def __init__(self, text: str, known: Collection[str], *, is_name: bool) -> None:
        self.text, self.is_name = text, is_name
        self._aliases: dict[str, str] = {}  # a Python identifier for each variable
        self._frozen: dict[str, object] = {}
        if is_name:
            self._tree: ast.expr = self._alias(text)
        else:
            code = re.sub(r"`([^`]*)`", lambda quoted: self._alias(quoted[1]).id, text)
            self._tree = self._with_aliases(ast.parse(code.strip(), mode="eval").body, known)
        self.variables = list(self._aliases.values())
        self.powers = self._powers(self._tree)
        self.is_switch = bool(_SWITCH.search(ast.unparse(self._tree)))
        self.is_raw_polynomial = bool(_RAW_POLYNOMIAL.fullmatch(ast.unparse(self._tree)))

    @property
    def class_variable(self) -> str | None:
        """The variable that ``C(...)`` makes a class of."""
        match self._tree:
            case ast.Call(ast.Name("C"), [ast.Name(alias), *_]):
                return self._aliases.get(alias)
        return None

    def freeze(self, rows: pd.DataFrame, sample: Sample) -> None:
        """Settle means, knots and the like at their values in the fitted data. ``rows`` are any valid ones."""
        probe = rows.iloc[np.linspace(0, len(rows) - 1, _PROBE_ROWS).astype(int)].reset_index(drop=True)
        self._tree = _rewritten(self._tree, lambda node: self._settled(node, probe, sample))
        if not self.is_name and not self._is_row_by_row(probe):
            raise ValueError(f"{self.text} depends on the other rows. Compute it first, and add it as a covariate")

    def at(self, rows: pd.DataFrame) -> Column:
        return self._evaluate(self._tree, rows)

    def _alias(self, name: str) -> ast.Name:
        aliases = {variable: alias for alias, variable in self._aliases.items()}
        alias = aliases.get(name, f"_variable{len(aliases)}")
        self._aliases[alias] = name
        return ast.Name(alias, ast.Load())

    def _with_aliases(self, tree: ast.expr, known: Collection[str]) -> ast.expr:
        """The expression with an alias for each variable, whose name may hold dots as in R."""
        called = {node.func for node in ast.walk(tree) if isinstance(node, ast.Call)}

        def dotted(node: ast.expr) -> ast.expr:
            is_variable = isinstance(node, ast.Attribute) and node not in called and ast.unparse(node) in known
            return self._alias(ast.unparse(node)) if is_variable else node

        def simple(node: ast.expr) -> ast.expr:
            if isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitXor):
                raise ValueError(f"write a power with **, not ^, in {self.text}")
            if not isinstance(node, ast.Name) or node in called or node.id in self._aliases:
                return node
            is_supplied = node.id in _functions() or hasattr(builtins, node.id)
            return node if is_supplied and node.id not in known else self._alias(node.id)

        return _rewritten(_rewritten(tree, dotted), simple)

    def _powers(self, node: ast.expr) -> Counter[str] | None:
        match node:
            case ast.Name(alias) if alias in self._aliases:
                return Counter([self._aliases[alias]])
            case ast.Constant(int() | float()):
                return Counter()
            case (
                ast.Call(ast.Name("I"), [inner])
                | ast.UnaryOp(ast.USub(), inner)
                | ast.BinOp(inner, ast.Div(), ast.Constant())
            ):
                return self._powers(inner)
            case ast.BinOp(left, ast.Mult(), right):
                first = self._powers(left)
                second = self._powers(right)
                return None if first is None or second is None else first + second
            case ast.Call(ast.Attribute(ast.Name("np"), "square"), [inner]):
                return self._powers(ast.BinOp(inner, ast.Mult(), inner))
            case ast.BinOp(inner, ast.Pow(), ast.Constant(int() | float() as power)) | ast.Call(
                ast.Attribute(ast.Name("np"), "power"), [inner, ast.Constant(int() | float() as power)]
            ) if power in range(1, 10):
                base = self._powers(inner)
                return None if base is None else Counter({name: n * int(power) for name, n in base.items()})
        return None

    def _settled(self, node: ast.expr, probe: pd.DataFrame, sample: Sample) -> ast.expr:
        aliases = {each.id for each in ast.walk(node) if isinstance(each, ast.Name)}
        names = [name for alias, name in self._aliases.items() if alias in aliases]
        if not names or not isinstance(node, ast.Call | ast.Subscript):
            return node
        if isinstance(node, ast.Call) and isinstance(node.func, ast.Name):
            if node.func.id in ("C", "lag", "hashed"):
                return node
            function = _functions().get(node.func.id)
            if getattr(function, "__is_stateful_transform__", False):
                node.func = self._keep(
                    partial(_transform, node.func.id, _state={}, **_SPLINE_DEFAULTS.get(node.func.id, {}))
                )
                self._evaluate(node, sample(names))  # the first call fills the state
                return node
        if np.shape(self._evaluate(node, probe))[:1] == (len(probe),):
            return node
        return self._keep(self._evaluate(node, sample(names)))

    def _keep(self, value: object) -> ast.Name:
        name = f"_frozen{len(self._frozen)}"
        self._frozen[name] = value
        return ast.Name(name, ast.Load())

    def _is_row_by_row(self, probe: pd.DataFrame) -> bool:
        """Whether rows get the same values alone as in company. Ranks and running sums do not."""
        together = _as_table(self.at(probe))
        for row in (0, len(probe) // 2, len(probe) - 1):
            alone = _as_table(self.at(probe.iloc[[row]].reset_index(drop=True)))[0]
            if alone.dtype.kind == "f":
                if not np.allclose(alone, together[row], rtol=1e-9, atol=1e-12, equal_nan=True):
                    return False
            elif (alone != together[row]).any():
                return False
        return True

    def _evaluate(self, node: ast.expr, rows: pd.DataFrame) -> Column:
        columns = {alias: rows[name] for alias, name in self._aliases.items() if name in rows}
        code = compile(ast.fix_missing_locations(ast.Expression(node)), "<effects>", "eval")
        return eval(code, {**_functions(), **self._frozen, **columns})  # a formula is Python, as it is in formulaic


def _functions() -> Mapping[str, Callable[..., object]]:
    from formulaic.transforms import TRANSFORMS  # slow to import, and most models have no formula

    return TRANSFORMS


def _transform(name: str, /, *arguments: object, **options: object) -> object:
    """Call a transform by name, since some cannot be pickled and studies send models to other processes."""
    return _functions()[name](*arguments, **options)


def _as_table(values: Column) -> np.ndarray:
    values = getattr(values, "__wrapped__", values)
    return np.column_stack(list(values.values()) if isinstance(values, dict) else [np.asarray(values)])


def _rewritten(tree: ast.expr, change: Callable[[ast.expr], ast.expr]) -> ast.expr:
    """The tree with ``change`` applied to each expression, innermost first."""

    class Rewriter(ast.NodeTransformer):
        def visit(self, node: ast.AST) -> ast.AST:
            node = self.generic_visit(node)
            return change(node) if isinstance(node, ast.expr) else node

    return Rewriter().visit(ast.Expression(tree)).body  # type: ignore[attr-defined]
