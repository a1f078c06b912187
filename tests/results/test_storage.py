import pickle
from pathlib import Path

import h5py
import pandas as pd
import pytest
import xarray as xr

import tagmove as tm
from tagmove.results import container


def test_a_saved_fit_comes_back_whole(small_fits, tmp_path):
    fit = small_fits["full"]
    tm.save(fit, tmp_path / "fit.nc")
    loaded = tm.load(tmp_path / "fit.nc")
    (tmp_path / "fit.nc").unlink()
    assert type(loaded) is type(fit) and loaded.attrs == fit.attrs
    assert container.groups(loaded).keys() == container.groups(fit).keys()
    for name, dataset in container.groups(fit).items():
        xr.testing.assert_identical(container.group(loaded, name), dataset)
    pd.testing.assert_frame_equal(tm.summary(loaded), tm.summary(fit))
    assert tm.compare({"before": fit, "after": loaded})["delta_loo"].max() == pytest.approx(0, abs=1e-9)
    tm.save(loaded, tmp_path / "again.nc")
    assert tm.plot.movement(tm.load(tmp_path / "again.nc")).shape == (2, 2)


def test_a_file_of_format_1_opens():
    """The file holds 2 chains of 20 draws of the herring model with constant transition."""
    fit = tm.load(Path(__file__).with_name("format_1.nc"))
    assert tm.summary(fit).loc["survival[S]", "mean"] == pytest.approx(0.28, abs=0.04)
    assert tm.compare({"stored": fit})["dic"].item() == pytest.approx(51_585, abs=10)
    assert tm.check(fit).p_value == 0


def test_a_failed_save_leaves_the_old_file(small_fits, tmp_path, monkeypatch):
    path = tmp_path / "fit.nc"
    path.write_bytes(b"earlier")

    def interrupted(self, target, **options):
        target.write_bytes(b"half")
        raise KeyboardInterrupt

    monkeypatch.setattr(xr.DataTree, "to_netcdf", interrupted)
    with pytest.raises(KeyboardInterrupt):
        tm.save(small_fits["alike"], path)
    assert [(p.name, p.read_bytes()) for p in tmp_path.iterdir()] == [("fit.nc", b"earlier")]


def test_load_runs_nothing(tmp_path):
    class Touch:
        def __reduce__(self):
            return Path.touch, (tmp_path / "ran",)

    (tmp_path / "fit.nc").write_bytes(pickle.dumps(Touch()))
    with pytest.raises(tm.DataError, match="not netCDF"):
        tm.load(tmp_path / "fit.nc")
    assert not (tmp_path / "ran").exists()


def test_other_files_are_refused_with_the_reason(small_fits, tmp_path):
    path = tmp_path / "fit.nc"
    with pytest.raises(tm.DataError, match="no such file"):
        tm.load(path)
    xr.Dataset({"x": 1}).to_netcdf(path, engine="h5netcdf")
    with pytest.raises(tm.DataError, match="not written by tm.save"):
        tm.load(path)
    tm.save(small_fits["alike"], path)
    with h5py.File(path, "r+") as file:
        file.attrs["tagmove_format"] = 99
    with pytest.raises(tm.DataError, match="format 99.*Upgrade"):
        tm.load(path)
    path.write_bytes(path.read_bytes()[:5000])
    with pytest.raises(tm.DataError, match="damaged"):
        tm.load(path)
