"""The two tables that every layout of tag returns is turned into: releases and recoveries."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from tagmove.tables.reading import COUNT, REGION, TIME, Layout
from tagmove.tables.table import Table

ONE_REGION = "all"


def prefixed(prefixes: Sequence[str], words: Sequence[str]) -> list[str]:
    return [header for p in prefixes for w in words for header in (f"{p} {w}", f"{w} {p}", f"{w} of {p}")]


RELEASE = ("release", "released", "tag", "tagging", "tagged")
RELEASE_TIME = prefixed(RELEASE, ("time", *TIME))
RELEASE_REGION = prefixed(RELEASE, ("region", *REGION))
RECOVERY = ("recovery", "recovered", "recapture", "return")
TAGS_AT_RELEASE, TAGS_RETURNED = "tags_at_release", "tags_returned"  # on one fish: 1 or 2
CLASSES = {"length": ("length class",), "age": ("age class",), "group": (), TAGS_AT_RELEASE: ()}
OF_RECOVERY = {"fate": ("disposition",), TAGS_RETURNED: (), "fleet": prefixed(RECOVERY, ("fleet",))}
RELEASES = Layout(
    "releases",
    {
        "time": (*TIME, *RELEASE_TIME),
        "region": (*REGION, *RELEASE_REGION),
        "count": (*COUNT, "released", "releases", "tagged", "number released", "n released"),
    },
    CLASSES,
    defaults={"region": ONE_REGION},
)
RECOVERIES = Layout(
    "recoveries",
    {
        "release_time": RELEASE_TIME,
        "release_region": RELEASE_REGION,
        "time": (*TIME, *prefixed(RECOVERY, ("time", *TIME))),
        "region": (*REGION, *prefixed(RECOVERY, ("region", *REGION))),
        "count": (*COUNT, "recovered", "recoveries", "returns", "harvested", "number recovered", "n recovered"),
    },
    {**CLASSES, **OF_RECOVERY},
    defaults={"release_region": ONE_REGION, "region": ONE_REGION},
)


def releases_of(cohorts: Table, count: int | np.ndarray, header: str = "count") -> Table:
    """The releases table of rows that have ``release_time``, ``release_region`` and any classes."""
    names = {"release_time": "time", "release_region": "region", **{name: name for name in CLASSES if name in cohorts}}
    frame = cohorts.frame[list(names)].rename(columns=names).assign(count=count)
    headers = {ours: cohorts.headers[name] for name, ours in names.items()} | {"count": header}
    assumed = ("region",) if "release_region" in cohorts.assumed else ()
    return replace(cohorts, frame=frame, headers=headers, assumed=assumed)
