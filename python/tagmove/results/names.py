"""Name each number of a labelled array, as in ``transition[1946, S, N]``."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from itertools import product

import xarray as xr

from tagmove.arguments import check_choice


def cell_names(name: object, array: xr.DataArray, skip: tuple[str, ...] = ()) -> list[str]:
    """The names of the array's cells in C order, leaving out the dims in ``skip``."""
    axes = [list(array.get_index(dim).astype(str)) for dim in array.dims if dim not in skip]
    return [f"{name}[{', '.join(labels)}]" if labels else str(name) for labels in product(*axes)]


def flagged(masks: xr.Dataset | Mapping[str, xr.DataArray]) -> tuple[str, ...]:
    """The names of the cells that are true."""
    return tuple(
        cell
        for name, mask in masks.items()
        if mask.any()
        for cell, flag in zip(cell_names(name, mask), mask.values.ravel(), strict=True)
        if flag
    )


def chosen(variables: Iterable[Hashable], names: str | Sequence[str] | None) -> list[str]:
    """The variables that a user named, or else all."""
    known = [str(name) for name in variables]
    wanted = known if names is None else [names] if isinstance(names, str) else list(names)
    for name in wanted or [""]:
        check_choice("names", name, known)
    return wanted
