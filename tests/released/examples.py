"""Small simulated studies, built through the public interface alone, so that any release can run this file."""

import numpy as np
import pandas as pd

import tagmove as tm

MOVEMENT = [[0.8, 0.2], [0.3, 0.7]]
BY_POSTERIOR = {"method": "posterior", "chains": 2, "draws": 300, "warmup": 200}


def returns(**classes):
    """Three years of releases in two regions, with smooth made-up recoveries."""
    releases = pd.DataFrame(
        [(t, r, 400) for t in (2001, 2002, 2003) for r in "WE"], columns=["time", "region", "count"]
    )
    rows = [
        (t, a, t + lag, b, round((30 if a == b else 9 * (lag > 0)) * 0.6**lag) + t % 3)
        for t in (2001, 2002, 2003)
        for a in "WE"
        for lag in range(2005 - t)
        for b in "WE"
        if lag or a == b
    ]
    recoveries = pd.DataFrame(rows, columns=["release_time", "release_region", "time", "region", "count"])
    tables = [t.merge(pd.DataFrame(classes), how="cross") if classes else t for t in (releases, recoveries)]
    return tm.TagReturns(*tables, simulated=True)


def histories():
    counts = {"AAB0": 9, "A0A0": 7, "AB0B": 5, "BB0A": 6, "B000": 20, "A000": 18, "0AA0": 8, "0B0B": 6, "0BA0": 4}
    rows = np.repeat(list(counts), list(counts.values()))
    covariates = {"size": 200.0 + np.arange(len(rows)) % 3 * 5, "sex": np.resize(["f", "m"], len(rows))}
    return tm.Histories(rows, covariates=covariates, simulated=True)


def models():
    """Those that the installed release has."""
    later = {}
    if hasattr(tm, "InstantaneousRates"):
        later["instantaneous_rates"] = tm.InstantaneousRates(returns(), reporting=0.5)
    key = tm.AgeLengthKey(pd.DataFrame({"length": [10, 10, 20, 20], "age": [1, 2, 2, 3], "count": [8, 4, 5, 7]}))
    brownie = {"effort": 1, "reporting": 0.5}
    return {
        "matrix_recovery": tm.MatrixRecovery(returns(), transition="constant"),
        "arnason_schwarz": tm.ArnasonSchwarz(histories(), survival=tm.Rate(effects="size")),
        "spatial_brownie": tm.SpatialBrownie(returns(), **brownie),
        "age_structured": tm.AgeStructured(
            returns(length=[10, 20]), age_length_key=key, reporting=0.5, selectivity="logistic"
        ),
        "mixing": tm.SpatialBrownie(returns(), **brownie, likelihood="multinomial", mixing=1),
        "interaction": tm.ArnasonSchwarz(histories(), survival=tm.Rate(by=[], effects="sex * size")),
        **later,
    }


def plain_models():
    """One for each plain program."""
    built = models()
    names = ["matrix_recovery", "spatial_brownie", "age_structured", "instantaneous_rates"]
    return {name: built[name] for name in names} | {"arnason_schwarz": tm.ArnasonSchwarz(histories())}


def scenarios(names=None):
    brownie = {"natural_mortality": 0.3, "catchability": 0.2, "movement": MOVEMENT}
    rates = {
        "matrix_recovery": {"transition": 0.6 * np.array(MOVEMENT), "recovery": 0.1 * np.array(MOVEMENT)},
        "arnason_schwarz": {"survival": 0.7, "survival_effect": [0.02], "detection": 0.6, "movement": MOVEMENT},
        "spatial_brownie": brownie,
        "age_structured": "prior",
        "mixing": brownie,
        "instantaneous_rates": {"natural_mortality": 0.3, "fishing_mortality": 0.2, "movement_rate": 0.3},
    }
    built = models()
    names = names or [name for name in rates if name in built]
    return {name: tm.studies.Scenario(built[name], rates[name]) for name in names}
