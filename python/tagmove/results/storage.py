"""Saved fits: plain netCDF, with a format version."""

import os
from pathlib import Path

import xarray as xr

from tagmove.errors import DataError
from tagmove.paths import replacing
from tagmove.results import container
from tagmove.results.container import Fit

FORMAT_VERSION = 1
_FORMAT = "tagmove_format"


def save(fit: Fit, path: str | os.PathLike[str]) -> None:
    """Write a fit to a netCDF file. An existing file is replaced only once the new one is whole."""
    root = xr.Dataset(attrs={**getattr(fit, "attrs", {}), _FORMAT: FORMAT_VERSION})
    tree = xr.DataTree.from_dict({"/": root, **container.groups(fit)})
    with replacing(Path(path).expanduser()) as scratch:
        tree.to_netcdf(scratch, engine="h5netcdf")


def load(path: str | os.PathLike[str]) -> Fit:
    """Read a fit written by `save`. The file holds only arrays and text, and nothing in it is run."""
    path = Path(path).expanduser().resolve()  # an absolute path is never taken for a URL
    try:
        with xr.open_datatree(path, engine="h5netcdf") as tree:
            attrs = {str(name): value for name, value in tree.attrs.items()}
            version = attrs.pop(_FORMAT, None)
            datasets = container.groups(tree.load()) if str(version) == str(FORMAT_VERSION) else None
    except (OSError, ValueError, KeyError, RuntimeError, TypeError) as error:
        reason = "it is damaged or not netCDF" if path.is_file() else "there is no such file"
        raise DataError(f"Cannot load {path}: {reason}. Give a file written by tm.save.") from error
    if version is None:
        raise DataError(f"{path} was not written by tm.save. Open it with arviz.from_netcdf instead.")
    if datasets is None:
        raise DataError(f"{path} has format {version}, and this tagmove reads up to {FORMAT_VERSION}. Upgrade tagmove.")
    return container.assemble(datasets, attrs)
