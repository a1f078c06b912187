"""Saved fits and maxima: plain netCDF, with a format version."""

import os
from pathlib import Path

import xarray as xr

from tagmove.errors import DataError
from tagmove.paths import replacing
from tagmove.results import container, overdispersion, saved_maxima
from tagmove.results.container import Fit
from tagmove.results.maximum import MaximumLikelihood

# A file states the oldest format that holds it. Format 2 adds maxima, and fits with overdispersion.
FORMAT_VERSION = 2
_FORMAT = "tagmove_format"


def save(fit: Fit | MaximumLikelihood, path: str | os.PathLike[str]) -> None:
    """Write a fit or a maximum to a netCDF file. An existing file is replaced only once the new one is whole."""
    if isinstance(fit, MaximumLikelihood):
        attrs, groups = {_FORMAT: 2}, saved_maxima.as_groups(fit)
    else:
        groups = container.groups(fit)
        attrs = {**fit.attrs, _FORMAT: 1 if overdispersion.of(fit.attrs) == 1 else 2}
    tree = xr.DataTree.from_dict({"/": xr.Dataset(attrs=attrs), **groups})
    with replacing(Path(path).expanduser()) as scratch:
        tree.to_netcdf(scratch, engine="h5netcdf")


def load(path: str | os.PathLike[str]) -> Fit:
    """Read a fit or a maximum written by `save`. It holds only arrays and text, and nothing in it is run."""
    path = Path(path).expanduser().resolve()  # an absolute path is never taken for a URL
    try:
        with xr.open_datatree(path, engine="h5netcdf") as tree:
            attrs = {str(name): value for name, value in tree.attrs.items()}
            version = attrs.pop(_FORMAT, None)
            datasets = container.groups(tree.load()) if str(version) in ("1", "2") else None
    except (OSError, ValueError, KeyError, RuntimeError, TypeError) as error:
        reason = "it is damaged or not netCDF" if path.is_file() else "there is no such file"
        raise DataError(f"Cannot load {path}: {reason}. Give a file written by tm.save.") from error
    if version is None:
        raise DataError(f"{path} was not written by tm.save. Open it with arviz.from_netcdf instead.")
    if datasets is None:
        raise DataError(f"{path} has format {version}, and this tagmove reads up to {FORMAT_VERSION}. Upgrade tagmove.")
    return saved_maxima.from_groups(datasets) if saved_maxima.FIRST in datasets else container.assemble(datasets, attrs)
