"""Every reference file is read, with the right totals, or refused for the right reason."""

import pandas as pd
import pytest

import tagmove as tm
from tagmove.tables.grids import read_grid
from tagmove.tables.reading import read_table
from tagmove.telemetry.network import DEPLOYMENTS


def plain_totals(path, columns):
    """Animals in an .inp file, counted without the package."""
    raw = path.read_bytes()
    text = raw.decode("utf-16" if raw.startswith(b"\xff\xfe") else "latin-1")
    records = "".join(part.partition("*/")[2] if i else part for i, part in enumerate(text.split("/*"))).split(";")
    return sum(abs(int(count)) for record in records for count in record.split()[1 : 1 + columns])


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("mark_inp_examples/mssurv", {}),
        ("mark_inp_examples/island", {}),
        ("mark_inp_examples/ms_gof", {}),
        ("mark_inp_examples/MSJS", {}),
        ("mark_inp_examples/chase", {"groups": ["adult", "jack"]}),
        ("mark_inp_examples/multi_group", {"groups": list("abcd")}),
        ("mark_inp_examples/pass3mstrata5", {"covariates": ["weight", "length"]}),
        ("dipper/dipper", {"groups": ["male", "female"]}),
        ("canada_geese/geese", {}),
    ],
)
def test_live_encounters(outside, name, options):
    path = outside / f"{name}.inp"
    assert len(tm.read_histories(path, **options)) == plain_totals(path, len(options.get("groups", "1")))
    if options:
        with pytest.raises(tm.DataError, match="look alike"):
            tm.read_histories(path)


def test_the_maximum_for_mssurv(outside):
    mle = tm.ArnasonSchwarz(tm.read_histories(outside / "mark_inp_examples" / "mssurv.inp")).maximize()
    assert -2 * mle.log_likelihood == pytest.approx(30_443.7048, abs=0.001)


@pytest.mark.parametrize(
    ("name", "as_histories", "as_returns"),
    [
        ("killdeer", "nest-survival", "nest-survival"),
        ("blckduck", "LDLD.*known-fate", "Known-fate"),
        ("MSJS3state", "not a whole number", "live encounters"),
    ],
)
def test_refusals(outside, name, as_histories, as_returns):
    for read, message in ((tm.read_histories, as_histories), (tm.TagReturns.from_mark, as_returns)):
        with pytest.raises(tm.DataError, match=message):
            read(outside / "mark_inp_examples" / f"{name}.inp")


def test_the_mallards_in_both_layouts(outside):
    matrix, histories = (outside / "mallard_brownie" / f"{name}.inp" for name in ("brownadt", "brownie"))
    adults, same = tm.TagReturns.from_mark(matrix), tm.TagReturns.from_mark(histories).select(group="Adult")
    assert list(adults.releases["count"]) == [231, 649, 885, 550, 943, 1077, 1250, 938, 312]
    assert adults.releases.equals(same.releases.drop(columns="group"))
    assert adults.recoveries.equals(same.recoveries.drop(columns="group"))
    for path in (matrix, histories):
        with pytest.raises(tm.DataError, match="from_mark"):
            tm.read_histories(path)


@pytest.mark.parametrize(
    ("prefix", "columns", "released", "recovered"),
    [
        ("alaska_sablefish/", None, 279_526, 13_760),
        ("menhaden_coston/", {"time": "month"}, 1_066_357, 102_992),
        ("menhaden_coston/", {"time": "step"}, 1_066_357, 102_992),
        ("hoenig_tag_returns/hoenig_", None, 2881, 282),
    ],
)
def test_tag_returns(outside, prefix, columns, released, recovered):
    paths = [outside / f"{prefix}{name}.csv" for name in ("releases", "recoveries")]
    returns = tm.TagReturns(*paths, columns=columns)
    assert (returns.releases["count"].sum(), returns.recoveries["count"].sum()) == (released, recovered)
    if columns:
        with pytest.raises(tm.DataError, match="'step' and 'month' could each be"):
            tm.TagReturns(*paths)


@pytest.mark.parametrize(("study", "code"), [("stork_live_dead", "2"), ("gaston_striped_bass", "D")])
def test_a_code_for_the_dead_is_named(outside, study, code):
    with pytest.warns(UserWarning, match=f"state '{code}'.*found dead"):
        tm.read_histories(outside / study / "histories.csv")


def test_the_striped_bass_have_two_fates(outside):
    releases, recoveries = (outside / "jiang_striped_bass" / f"{name}.csv" for name in ("releases", "recoveries"))
    with pytest.warns(UserWarning, match="'released_alive'.*'fate' column"):
        tm.TagReturns(releases, recoveries)
    wide = pd.read_csv(recoveries)
    returns = tm.TagReturns(releases, wide.melt(["release_year", "year"], var_name="fate", value_name="count"))
    assert returns.recoveries.groupby("fate")["count"].sum().to_dict() == wide.iloc[:, 2:].sum().to_dict()


def test_inputs_by_time_and_region(outside):
    survival = read_grid(
        outside / "menhaden_coston" / "regions.csv",
        "tag_survival",
        {"region": [4, 1, 2, 3]},
        synonyms=["tagging survival"],
    )
    assert list(survival["value"]) == [0.6, 0.9, 0.8, 0.75]
    axes = {"time": range(1978, 2022), "region": ["BS", "AI", "WGOA", "CGOA", "EGOA"]}
    with pytest.raises(tm.DataError, match="no 'effort' column"):  # catch is not effort, unless the user says so
        read_grid(outside / "alaska_sablefish" / "catch.csv", "effort", axes)
    assert (
        read_grid(outside / "alaska_sablefish" / "catch.csv", "effort", axes, columns={"effort": "trawl"})["value"][
            0, 0
        ]
        == 0.64
    )


def test_receiver_tables(outside):
    for name in ("etn_demer/deployments", "glatos_exports/sample_receivers", "actel_example/deployments"):
        assert len(read_table(outside / f"{name}.csv", DEPLOYMENTS)) == len(pd.read_csv(outside / f"{name}.csv"))
    folder = outside / "glatos_exports"
    tags = pd.read_csv(folder / "walleye_detections.csv").drop_duplicates("animal_id")[
        ["animal_id", "utc_release_date_time"]
    ]
    with pytest.raises(tm.DataError, match="over the limit of 60 states"):
        tm.telemetry.prepare(
            folder / "walleye_detections.csv", folder / "sample_receivers.csv", tags, release_site="inside"
        )
    folder = outside / "otn_exports"
    sharks = tm.read_detections(folder / "blue_shark_detections.csv")
    tags = pd.DataFrame({"animal": sharks["animal"].cat.categories, "release": pd.Timestamp("2013-08-01", tz="UTC")})
    with pytest.warns(UserWarning, match="212 detections.*lost/found"):
        study = tm.telemetry.prepare(
            sharks, folder / "hfx_deployments.csv", tags, release_site="inside", columns={"array": "collectioncode"}
        )
    assert study.account.sum() == 3000


STUDIES = """
    actel_example age_length_keys alaska_sablefish canada_geese dipper dipper_random_years etn_demer finch_multievent
    gaston_striped_bass glatos_exports hoenig_tag_returns jiang_striped_bass kelp_bass_double_tags lemhi_smolts
    mallard_brownie mark_inp_examples menhaden_coston otn_exports stork_live_dead titi_multievent vue_export
""".split()  # noqa: SIM905 (by name, since the folder may gain others)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_no_reader_crashes_on_any_file(outside):
    readers = [
        tm.read_histories,
        tm.read_detections,
        tm.AgeLengthKey,
        tm.TagReturns.from_mark,
        tm.TagReturns.from_wide,
        tm.TagReturns.from_fish,
    ]
    accepted = set()
    for path in (path for study in STUDIES for path in (outside / study).iterdir()):
        for read in readers if path.stat().st_size < 150_000 else []:
            try:
                read(path)
                accepted.add((read.__name__, path.stem))
            except tm.DataError:
                continue
    assert accepted == {
        *(("read_histories", name) for name in ("mssurv", "island", "ms_gof", "MSJS", "geese", "geese_500")),
        *(("read_histories", name) for name in ("histories", "histories_certain", "histories_uncertain")),
        *(("from_mark", name) for name in ("brownadt", "brownie")),
        *(("AgeLengthKey", name) for name in ("snapper_key", "pinfish")),
    }
