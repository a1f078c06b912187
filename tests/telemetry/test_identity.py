import pandas as pd
import pytest

import tagmove as tm

STATIONS = pd.DataFrame({"station": ["S1"], "array": ["Weir"]})
RELEASE = "2020-05-01T00:00Z"


def vue(*codes, when="2020-05-10 12:00"):
    """Two pings of each code."""
    times = pd.date_range(when, periods=2 * len(codes), freq="min")
    return pd.DataFrame({"Date and Time (UTC)": times, "Receiver": "S1", "Transmitter": [*codes] * 2})


def actel(*codes):
    heard = vue(*codes)
    parts = heard.pop("Transmitter").str.rpartition("-")
    return heard.rename(columns={"Date and Time (UTC)": "Timestamp"}).assign(CodeSpace=parts[0], Signal=parts[2])


def thelma(*codes):
    names = {"Timestamp": "Date and Time (UTC)", "CodeSpace": "Protocol", "Signal": "ID"}
    heard = actel(*codes).rename(columns=names)
    return heard.assign(Protocol=heard["Protocol"] + "-69kHz")


def prepare(heard, tags, stations=STATIONS, **options):
    tags = pd.DataFrame(tags if any("release" in name.lower() for name in tags) else {"release": RELEASE} | tags)
    return tm.telemetry.prepare(heard, stations, tags, **{"release_site": "inside", "timezone": "UTC"} | options)


def pings(study):
    return study.visits.groupby("animal", observed=False)["detections"].sum().tolist()


@pytest.mark.parametrize("export", [vue, actel, thelma])
@pytest.mark.parametrize(
    "tags",
    [
        {"animal": ["a", "b"], "tag": ["A69-9002-10,A69-9002-11", "A69-1601-20"]},
        {"animal": ["a", "b"], "tag": ["A69-9002-10 | A69-9002-11", "A69-1601-20"]},
        {"animal": ["a", "a", "b"], "tag": ["A69-9002-10", "A69-9002-11", "A69-1601-20"]},
        {"animal": ["a", "b"], "TAG_ID_CODE": ["10;11", "20"], "TAG_CODE_SPACE": ["A69-9002", "A69-1601"]},
        {"Signal": ["10|11", "20"]},
        {"Signal": ["10|11", "20"], "Code.space": ["A69-9002", "A69-1601"]},
    ],
)
def test_every_code_of_a_tag_counts(export, tags):
    assert pings(prepare(export("A69-9002-10", "A69-9002-11", "A69-1601-20"), tags)) == [4, 2]


@pytest.mark.parametrize("export", [vue, actel, thelma])
@pytest.mark.parametrize("tags", [{"Signal": [77], "Code.space": "R64K"}, {"animal": [77], "tag": "R64K-77"}])
def test_the_same_number_in_another_code_space_is_another_tag(export, tags):
    study = prepare(export("R64K-77", "S256-77"), tags)
    assert study.account[["kept", "unknown tag"]].tolist() == [2, 2]


def test_a_bare_number_heard_in_two_code_spaces_draws_a_warning():
    with pytest.warns(UserWarning, match="R64K-77, S256-77 share a number.*code_space"):
        prepare(actel("R64K-77", "S256-77"), {"Signal": [77]})
    with pytest.warns(UserWarning, match="signals 77 occur in several code spaces"):
        assert tm.read_detections(thelma("R64K-77", "S256-77"))["tag"].nunique() == 2


@pytest.mark.parametrize("listed", ["A69-1602-10", "10", "A69-9002-010", "A69-9002-9"])
def test_a_silent_tag_with_a_similar_stranger_draws_a_warning(listed):
    heard = vue("A69-9002-10", "A69-1601-20")
    with pytest.warns(UserWarning, match=rf"never heard.* {listed} \(heard: A69-9002-10\)"):
        prepare(heard, {"animal": ["a", "b"], "tag": [listed, "A69-1601-20"]})
    assert pings(prepare(heard, {"animal": ["a", "b"], "tag": [f"{listed},A69-9002-10", "A69-1601-20"]})) == [2, 2]


def test_a_foreign_code_space_alone_keeps_nothing():
    with pytest.warns(UserWarning, match="never heard"):
        assert prepare(actel("S256-77"), {"Signal": [77], "Code.space": "R64K"}).account["kept"] == 0


def test_a_tag_that_is_used_again_goes_by_date():
    heard = pd.concat([vue("A-1", when=when) for when in ("2020-01-20", "2020-04-20", "2020-05-10", "2020-05-11")])
    tags = {"animal": ["a", "b"], "tag": "A-1", "release": ["2020-01-01", "2020-05-01"]}
    study = prepare(heard, tags | {"harvest_date": ["2020-03-01", None]})
    assert pings(study) == [2, 4] and study.account["after harvest"] == 2
    with pytest.warns(UserWarning, match="tags of a went into other fish"):
        assert prepare(heard, tags).histories.to_frame()["last"][0] == "2020-04-22"
    with pytest.raises(tm.DataError, match="several fish at once"):
        prepare(heard, tags | {"release": "2020-01-01"})


@pytest.mark.parametrize(
    "again", [{"station": "old name"}, {"receiver": "1"}, {"animal": None}, {"time": "2020-05-10T12:00:00.250Z"}]
)
def test_one_ping_exported_twice_counts_once(again):
    ping = {"time": "2020-05-10T12:00:00Z", "tag": "A-1", "animal": "a", "receiver": "VR2W-1", "station": "S1"}
    deployments = pd.DataFrame({"receiver": [1], "station": "S1", "start": "2020-01-01", "stop": "2021-01-01"})
    study = prepare(pd.DataFrame([ping, ping | again]), {"animal": ["a"], "tag": "A-1"}, deployments=deployments)
    assert study.account[["kept", "duplicate", "lone detection"]].tolist() == [0, 1, 1]


@pytest.mark.parametrize("name", ["count", "last", "lost", "history", "state", "season", "time"])
def test_a_column_with_one_of_our_names_is_an_ordinary_covariate(name):
    study = prepare(vue("A-1"), {"animal": ["a", "b"], "tag": ["A-1", "A-5"], name: [5, 7]})
    frame = study.histories.to_frame()
    assert frame["count"].tolist() == [1, 1] and frame[f"fish_{name}"].tolist() == [5, 7]
    assert f"renamed: fish_{name}" in str(study)
    assert tm.ArnasonSchwarz.from_telemetry(study, by=f"fish_{name}", directional=False).left_out.empty


@pytest.mark.parametrize(
    "period",
    [
        {"deploy_date_time": "2020-05-10 12:00", "recover_date_time": None, "glatos_array": "AAA"},
        {"deploy_date_time": "2020-05-10 12:00", "recover_date_time": None, "acoustic_project_code": "demer"},
        {"deploy date": "2020-05-10", "deploy time": "08:00", "recover date": None},
        {"Start (UTC+10)": "2020-05-10 22:00", "stop": None},
        {"OTN_ARRAY": "S", "STATION_NO": 1, "INS_SERIAL_NO": "S1"}
        | {"DEPLOY_DATE_TIME   (yyyy-mm-ddThh:mm:ss)": "2020-05-10T12:00:00"}
        | {"RECOVER_DATE_TIME (yyyy-mm-ddThh:mm:ss)": None},
    ],
)
def test_a_deployment_starts_when_its_format_says(period):
    deployments = pd.DataFrame([period if "OTN_ARRAY" in period else {"station": "S1"} | period])
    columns = {"start": "Start (UTC+10)"} if "Start (UTC+10)" in period else {}
    options = {"deployments": deployments, "timezone": "America/Detroit", "columns": columns}
    with pytest.warns(UserWarning, match="1 detections .* outside"):
        prepare(vue("A-1", when="2020-05-10 11:59"), {"animal": ["a"], "tag": "A-1"}, **options)


def test_a_release_can_have_its_date_and_time_apart():
    study = prepare(
        vue("A-1", "A-1"),
        {"animal": ["a"], "tag": "A-1", "Release date": "2020-05-10", "Release time": "12:01"},
        end="2020-06-01",
    )
    assert study.account[["kept", "before release"]].tolist() == [3, 1]


def test_otns_tag_releases_are_read(tmp_path):
    text = "tag_device_id,release_reference_id,release_reference_type,time\nA-1,X-1,ANIMAL,2020-05-01T00:00:00Z\n"
    (tmp_path / "tags.csv").write_text(text)
    assert pings(tm.telemetry.prepare(vue("A-1"), STATIONS, tmp_path / "tags.csv", release_site="inside")) == [2]
