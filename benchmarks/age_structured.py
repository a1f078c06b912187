"""The perch model with constant movement, beside the same model in JAGS (which must be on the PATH)."""

import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from measure import in_fresh_process
from papers import perch

import tagmove as tm
from tagmove.facade import inside

SHARED = ["natural_mortality", "selectivity_inflection", "selectivity_slope", "fishing_mortality", "movement"]
CHAINS, BURN_IN, DRAWS = 2, 1000, 11_000  # a chain for each core


def ours() -> pd.DataFrame:
    return tm.summary(perch().fit(seed=1, progress=False), SHARED)


def jags(folder: Path) -> xr.Dataset:
    model = inside(perch())
    returns, structure = model.returns, model.structure
    found = returns.recovered.reshape(9, -1)
    data = {"A": 6, "R": 3, "T": 7, "C": 9, "first": returns.release_step + 1, "site": returns.release_region + 1}
    data |= {"released": returns.released, "mix": structure.ageing.shares[0], "reporting": structure.reporting.values}
    data |= {"y": np.column_stack([found, returns.released - found.sum(axis=1)])}
    (folder / "data.R").write_text("".join(_dump(name, np.asarray(value)) for name, value in data.items()))
    runs = []
    for chain in range(CHAINS):
        (folder / f"seed{chain}.R").write_text(f'".RNG.name" <- "base::Mersenne-Twister"\n".RNG.seed" <- {chain + 1}\n')
        monitors = "".join(f"monitor {name}\n" for name in ("M", "inflection", "slope", "F", "movement"))
        (folder / f"run{chain}").write_text(
            f'model in "{Path(__file__).resolve().with_name("perch.jags")}"\ndata in data.R\ncompile\n'
            f"parameters in seed{chain}.R\ninitialize\nupdate {BURN_IN}\n{monitors}update {DRAWS}\n"
            f"coda *, stem(c{chain})\n"
        )
        runs.append(subprocess.Popen(["jags", f"run{chain}"], cwd=folder, stdout=subprocess.DEVNULL))
    assert not any(run.wait() for run in runs)
    draws = np.array([pd.read_csv(folder / f"c{i}chain1.txt", sep=r"\s+", header=None)[1] for i in range(CHAINS)])
    names = pd.read_csv(folder / "c0index.txt", sep=r"\s+", header=None)[0]
    return xr.Dataset({"x": (("chain", "node", "draw"), draws.reshape(CHAINS, -1, DRAWS))}, {"node": list(names)})


def _dump(name: str, value: np.ndarray) -> str:
    numbers = f"c({', '.join(map(repr, value.ravel('F').tolist()))})"
    return f'"{name}" <- ' + (f"structure({numbers}, .Dim = c{value.shape})\n" if value.ndim == 2 else f"{numbers}\n")


if __name__ == "__main__":
    seconds, memory, table = in_fresh_process(ours)
    with tempfile.TemporaryDirectory() as scratch:
        start = time.perf_counter()
        draws = jags(Path(scratch))
        jags_seconds = time.perf_counter() - start
    order = ["M", "inflection[1]", "inflection[2]", "slope[1]", "slope[2]"]
    order += [f"{name}[{i + 1},{j + 1}]" for name, rows in (("F", 7), ("movement", 3)) for i, j in np.ndindex(rows, 3)]
    theirs = tm.summary(draws.sel(node=order)).set_axis(table.index)
    error = np.sqrt(sum(each["sd"] ** 2 / each["ess_bulk"] for each in (table, theirs)))
    print(f"M: {table['mean'].iloc[0]:.3f} against {theirs['mean'].iloc[0]:.3f}")
    print(
        f"largest difference of {len(table)} means: {((table['mean'] - theirs['mean']) / error).abs().max():.1f} errors"
    )
    rates = table["ess_bulk"].min() / seconds, theirs["ess_bulk"].min() / jags_seconds
    print(f"ours: {seconds:.0f} s, {memory:.2f} GB; JAGS: {jags_seconds:.0f} s, R-hat {theirs['r_hat'].max():.3f}")
    print(f"{rates[0]:.1f} against {rates[1]:.2f} effective draws a second: {rates[0] / rates[1]:.1f} times")
