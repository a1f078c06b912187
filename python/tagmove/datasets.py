"""Published data sets that ship with the package. ``data/README.md`` gives their sources."""

import pandas as pd

from tagmove._files import bundled
from tagmove.data.returns import TagReturns

__all__ = ["wcvi_herring", "wcvi_herring_stock_size"]


def wcvi_herring() -> TagReturns:
    """Herring tagged off the west coast of Vancouver Island in 1946-51, in the south (S) and north (N).

    Table 4 of Schwarz, Schweigert & Arnason (1993), Biometrics 49:177-193.
    """
    folder = bundled("data") / "wcvi_herring"
    return TagReturns(folder / "releases.csv", folder / "recoveries.csv")


def wcvi_herring_stock_size() -> pd.DataFrame:
    """The same herring stocks' sizes, as ``time, region, tonnes, se``: Table 6 of the paper."""
    return pd.read_csv(bundled("data") / "wcvi_herring" / "stock_size.csv")
