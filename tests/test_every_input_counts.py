"""Each column that a layout knows, and each option, changes the result, or is refused or named as unused.

The columns come from the layouts and the options from the signatures, so a new one is tested without being listed.
It is given each of some ordinary values in turn. If it fails because none of them suits it, add one that does.
"""

import ast
import importlib
import inspect
import pkgutil
import re
import warnings
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from itertools import cycle, islice

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import tagmove as tm
from tagmove.data import keys
from tagmove.facade import inside
from tagmove.formats import detections, fish_returns, history_layouts, mark_returns, occasions, wide_returns
from tagmove.formats.return_layouts import RECOVERIES, RELEASES
from tagmove.formats.sightings import LONG
from tagmove.models.model import Model
from tagmove.models.spatial_brownie import thesis_inputs
from tagmove.tables.layout import Layout
from tagmove.telemetry.network import DEPLOYMENTS, STATIONS
from tagmove.telemetry.tag_life import TEST_TAGS
from tagmove.telemetry.tags import TAGS
from tests import every_input_studies as studies

COLUMN_VALUES = [
    [1, 2],
    [0, 1],
    [2],
    [1],
    [3, 4],
    [0.5, 0.25],
    ["harvested", "released"],
    ["inner", "outer"],
    ["2021-04-05 00:30"],
    ["2021-03-30"],
    [None, "B"],
    ["2021-04-02 00:10", None],
    ["UTC", "America/Halifax"],
    ["release", None, None, None, None],
    ["A", "B"],
    [None, 3],
    ["2021-04-01", "2021-04-02", "2021-04-03", "2021-04-04"],
]
OPTION_VALUES = [
    *(True, False, 2, 1, 3, 0.4, "2D", "1min", "2021-03-25", "2021-04-20", "America/Halifax", "A", "B", "spare"),
    *((0.1, 0.9), [0, 1], [2, 3], [0, 1, 2], [2], [1, 2, 1], list("BA"), list("ABC"), list("CBAD"), ["spare"]),
    *(list(range(2001, 2007)), list(range(2001, 2005)), {"early": 2001, "late": 2003}, {"A": ["B"], "B": []}),
    *(tm.Rate(fixed=0.4), tm.Rate(by=["time"]), {1: 3, 2: 1}, {"X": ["A", "B"]}, {"count": "spare"}),
    *(
        {"release": "spare"},
        {"animal": "spare"},
        {"reporting": "spare"},
        {"landings": "spare"},
        {"age": "notes"},
        {"released": "spare"},
    ),
    *({"wet": "04-01", "dry": "04-10"}, dict.fromkeys("ABCD", "lake"), dict(zip("ABCD", [1, 5, 7, 9], strict=True))),
    *({1: "winter", 2: "winter"}, ["weight"], ["total"], ["x", "y"], [4, 3], {"A": ["A", "B"], "B": ["B"]}, "99D"),
    *({"tags_at_release": "spare"}, {"group": "spare"}, {"harvest_date": "spare"}, {"age": "spare"}),
]
# A refusal shows only that a value was read, so it is enough only for columns whose job is to be checked.
ONLY_CHECKED = {"animal", "unrecovered"}
_NAMES_UNUSED = re.compile(r"unused|not used|no effect|does not apply|pooled over")


@dataclass
class Door:
    """A reader or builder, with arguments that it takes. Some of them are tables of a known layout."""

    build: object
    arguments: dict
    layouts: dict = field(default_factory=dict)

    def outcome(self, **changes):
        """The `substance` of what is made, or None if the input is refused; and all that the user is told."""
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                made = self.build(**self.arguments | changes)
                numbers, printed = substance(made)
            except tm.DataError as error:
                return None, [str(error)]
        return numbers, [*printed.splitlines(), *(str(each.message) for each in caught)]

    @cached_property
    def usual(self):
        return self.outcome()

    def heeds(self, name, **changes):
        """Whether the change is taken and alters the result or the warnings, or is named as of no use."""
        try:
            numbers, said = self.outcome(**changes)
        except (TypeError, ValueError, AttributeError, KeyError):  # a value of a type that it does not take
            return False
        usual_numbers, usually_said = self.usual
        if any(_NAMES_UNUSED.search(line) and name in line for line in said if line not in usually_said):
            return True
        if name in ONLY_CHECKED and numbers is None:
            return name in said[0]
        stem = name.partition("_")[0]
        is_warned_of = any(stem in line for line in set(usually_said) ^ set(said))
        return numbers is not None and (numbers != usual_numbers or is_warned_of)


def substance(made):
    """What a model would be fitted to, and the printed form. A column that is merely carried along is no part."""
    if isinstance(made, Model):
        return (inside(made).target.identity, inside(made).simulated), repr(made)
    if isinstance(made, tm.telemetry.Study | tm.telemetry.River):
        frame, own = made.histories.to_frame(), inside(made)
        tables = frame.filter(["history", "last", "lost", *TAGS.names]), made.histories.occasions, made.passages
        is_river = isinstance(made, tm.telemetry.River)
        rest = (own.lengths, own.tag_life) if is_river else (made.moves, made.visits.to_csv())
        return [*(table.to_csv() for table in tables), repr(rest), made.histories.simulated], repr(made)
    if isinstance(made, tm.Histories):
        tables = made.to_frame(), made.occasions, pd.Series([*made.states, made.simulated])
    elif isinstance(made, tm.TagReturns):
        tables = made.releases, made.recoveries, pd.Series([*made.times, *made.regions, made.simulated])
    elif isinstance(made, tm.AgeLengthKey):
        tables = made.counts, pd.Series([made.simulated])
    else:
        return pd.DataFrame(made).to_csv(), ""
    return [table.to_csv() for table in tables], repr(made)


def doors(folder):
    """For each function, calls that between them give every option something to act on."""
    returns, histories, telemetry = studies.returns(), studies.histories(), studies.telemetry()
    return_layouts = {"releases": RELEASES, "recoveries": RECOVERIES}
    telemetry_layouts = {"stations": STATIONS, "tags": TAGS, "deployments": DEPLOYMENTS}
    inp = folder / "two groups.inp"
    inp.write_text("100100 5 3 1.5 2;\n001100 4 1 2.5 3;\n100000 30 20 1.5 4;\n")
    yield Door(tm.TagReturns, returns, return_layouts)
    yield Door(tm.TagReturns, studies.returns(tags_at_release=2, length=9, age=2, group="x"), return_layouts)
    yield Door(tm.TagReturns.from_fish, {"fish": studies.fish(), "step": "year"}, {"fish": fish_returns._FISH})
    by_tag = {"fish": fish_returns._TAGGED, "recoveries": fish_returns._RECAPTURED}
    yield Door(tm.TagReturns.from_fish, studies.two_tables(), by_tag)
    yield Door(tm.TagReturns.from_wide, {"table": studies.wide_returns()}, {"table": wide_returns._WIDE})
    yield Door(tm.TagReturns.from_mark, {"source": studies.ldld()}, {"source": mark_returns._HISTORIES})
    yield Door(tm.TagReturns.from_mark, {"source": inp, "groups": ["a", "b"], "covariates": ["length", "age"]})
    yield Door(tm.AgeLengthKey, {"samples": studies.aged_fish().rename(columns={"n": "total"})})
    yield Door(tm.AgeLengthKey, {"samples": studies.aged_fish()}, {"samples": keys._KEY})
    for source, layout in zip(histories, (history_layouts._STRINGS, history_layouts._WIDE, LONG), strict=True):
        yield Door(tm.read_histories, {"source": source}, {"source": layout})
    yield Door(tm.read_histories, {"source": inp, "layout": "inp", "groups": ["a", "b"], "covariates": ["u", "v"]})
    surveys = pd.DataFrame({"time": [1, 2, 3, 4]})
    yield Door(tm.Histories, {"histories": ["AA0B", "B00A"], "occasions": surveys}, {"occasions": occasions._OCCASIONS})
    yield Door(tm.Histories, {"histories": ["A00X", "A0B0"]})
    for table in studies.detection_tables():
        yield Door(tm.read_detections, {"sources": table, "timezone": "UTC"}, {"sources": detections._LAYOUT})
    landings = {"trials": thesis_inputs._TRIALS, "landings": thesis_inputs._LANDINGS}
    yield Door(tm.magnet_efficiency, studies.magnets(), landings)
    yield Door(tm.telemetry.river, telemetry | {"order": list("ABCD")}, telemetry_layouts)
    yield Door(tm.telemetry.prepare, telemetry | studies.BY_DAY, telemetry_layouts)
    yield Door(tm.telemetry.prepare, studies.telemetry(with_faults=True) | studies.BY_DAY, telemetry_layouts)
    yield Door(tm.telemetry.river, studies.telemetry(with_faults=True) | {"order": list("ABCD")}, telemetry_layouts)
    yield Door(tm.telemetry.river, studies.by_tag() | {"order": list("ABCD")}, telemetry_layouts)
    yield Door(tm.telemetry.prepare, studies.by_tag() | studies.BY_DAY, telemetry_layouts)
    test_tags = {"order": list("ABCD"), "tag_life": pd.DataFrame({"days": [2, 4, 30, 40, 50, 60]})}
    yield Door(tm.telemetry.river, telemetry | test_tags, {"tags": TAGS, "tag_life": TEST_TAGS})
    yield from (Door(build, arguments) for build, arguments in studies.models())


def column_changes(table, column):
    """The table with that column added, or with other values in it."""
    if column in table:
        yield table.assign(**{column: np.roll(table[column], 1)})
        yield table.assign(**{column: table[column].where(table.index < len(table) - 1, table[column].iloc[0])})
        yield table.assign(**{column: table[column].where(table.index < len(table) - 1, "other")})
        yield table.assign(**{column: table[column].where(table.index > 0, table[column].iloc[-1])})
        yield table.drop(columns=column)
        yield table.assign(**{column: table[column] + 1}) if table[column].dtype.kind in "if" else table
    for values in COLUMN_VALUES:
        yield table.assign(**{column: list(islice(cycle(values), len(table)))})


def changes_of_a_column(door, argument, column):
    """In one table, and then in each that knows the column, since a class must be in all."""
    sharing = [name for name, layout in door.layouts.items() if column in layout.names]
    for names in dict.fromkeys([(argument,), tuple(sharing)]):
        for tables in zip(*(column_changes(door.arguments[name], column) for name in names), strict=False):
            yield dict(zip(names, tables, strict=True))


def option_values(door, name):
    """Ordinary values, after those that the option's own refusal lists and those that other calls give it."""
    with suppress(TypeError, ValueError, AttributeError, KeyError, SyntaxError):
        if choices := re.search(r"Choose from (.*)\.$", door.outcome(**{name: "?"})[1][0]):
            yield from ast.literal_eval(f"[{choices[1]}]")
    yield from OPTION_VALUES
    yield from studies.OPTION_VALUES


@pytest.fixture(scope="module")
def all_doors(tmp_path_factory):
    return list(doors(tmp_path_factory.mktemp("doors")))


def readers_and_builders():
    """Every public function or class that takes a table, and every model."""
    for module in (tm, tm.telemetry):
        for item in (getattr(module, name) for name in module.__all__):
            methods = [getattr(item, name) for name in dir(item) if name.startswith("from_")]
            if (
                (inspect.isclass(item) and issubclass(item, Model))
                or item is tm.Histories
                or (callable(item) and "columns" in parameters(item))
            ):
                yield from (item, *methods)


def parameters(build):
    with suppress(ValueError):
        found = inspect.signature(build).parameters.values()
        return {each.name: each for each in found if not each.kind.name.startswith("VAR")}
    return {}


BUILDERS = pytest.mark.parametrize("build", list(readers_and_builders()), ids=lambda build: build.__qualname__)


def test_every_layout_is_tried(all_doors):
    modules = [importlib.import_module(each.name) for each in pkgutil.walk_packages(tm.__path__, "tagmove.")]
    layouts = [value for module in modules for value in vars(module).values() if isinstance(value, Layout)]
    tried = [layout for door in all_doors for layout in door.layouts.values()]
    assert [layout.what for layout in layouts if layout not in tried] == []


@BUILDERS
def test_every_column_counts(build, all_doors):
    own = [door for door in all_doors if door.build == build]
    assert own, "add a call of it to `doors`"
    heeded = {}
    for door in own:
        for argument, layout in door.layouts.items():
            for column in layout.names:
                key = argument, layout.what, *layout.required, column
                changes = changes_of_a_column(door, argument, column)
                heeded[key] = heeded.get(key) or any(door.heeds(column, **each) for each in changes)
    assert [(key[0], key[-1]) for key, counts in heeded.items() if not counts] == []


@BUILDERS
def test_every_option_counts(build, all_doors):
    own = [door for door in all_doors if door.build == build]
    options = [name for name, each in parameters(build).items() if each.default is not each.empty]

    def counts(name):
        return any(door.heeds(name, **{name: value}) for door in own for value in option_values(door, name))

    assert [name for name in options if not counts(name)] == []


def test_a_table_can_be_a_stream_that_is_read_once(all_doors):
    for door in all_doors:
        streams = {name: pa.Table.from_pandas(door.arguments[name]).to_reader() for name in door.layouts}
        assert door.outcome(**streams)[0] == door.usual[0], door.build


def test_the_net_catches_an_option_that_does_nothing():
    door = Door(lambda histories, idle=None: tm.Histories(histories), {"histories": ["101", "110"]})
    assert not any(door.heeds("idle", idle=value) for value in option_values(door, "idle"))
