from contextlib import suppress

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import tagmove as tm

LIVE = """/* two groups; one
   covariate */
A0B  2 -1  1.5; /* tag 7 */
0.A  0  3 -2e1 ;
B00  1  0  .25;  AB0 0 0 4;
"""
MATRIX = "/* ducks */ recovery matrix group=1;\n10 03 01;\n 20 05;\n100 200;\n"
LDLD = "110000 10;\n100100 3;\n100001 1;\n100000 86;\n001100 20;\n001001 5;\n001000 175;\n"
NAMES = {"groups": ["f", "m"], "covariates": ["mass"]}


@pytest.fixture(scope="module")
def write(tmp_path_factory):
    path = tmp_path_factory.mktemp("mark") / "study.inp"

    def write(content):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write


@pytest.mark.parametrize(
    "content", [LIVE, LIVE.replace("\n", "\r\n").encode("utf-16"), LIVE.replace("tag", "é").encode("cp1252")]
)
def test_live_encounters(write, content):
    frame = tm.read_histories(write(content), **NAMES).to_frame()
    assert frame[["history", "count", "lost", "group", "mass"]].values.tolist() == [
        ["A0B", 2, False, "f", 1.5],
        ["A0B", 1, True, "m", 1.5],
        ["0.A", 3, False, "m", -20],
        ["B00", 1, False, "f", 0.25],
    ]


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (LIVE, {}, "3 numbers after each history.*groups=.*covariates="),
        (LIVE.replace("-2e1 ;", "-2e1"), NAMES, "row 4: 7 values follow.*missing semicolon"),
        (LIVE.replace("4;", "4"), NAMES, "row 5: the record does not end"),
        (LIVE.replace("7 */", "7"), NAMES, "row 3: a comment opens"),
        (LIVE.replace(" 3 ", " 0.5 "), NAMES, "row 4.*not a whole number"),
        (LIVE.replace("B00", "B0"), NAMES, "row 5 has 2 occasions"),
        ("Nest survival group=1;\n1 9 9 0 1;", {}, "nest-survival"),
        (MATRIX, {}, "recovery matrix.*from_mark"),
        (LDLD, {}, "LDLD"),
        ("/* nothing */", {}, "no records"),
    ],
)
def test_what_is_refused_and_why(write, content, options, message):
    with pytest.raises(tm.DataError, match=message):
        tm.read_histories(write(content), **options)


def test_both_layouts_of_dead_recoveries(write):
    matrix, histories = (tm.TagReturns.from_mark(write(text), first_time=1963) for text in (MATRIX, LDLD))
    assert matrix.recoveries.equals(histories.recoveries) and matrix.releases.equals(histories.releases)
    assert matrix.times == (1963, 1964, 1965) and list(matrix.recoveries["count"]) == [10, 3, 1, 20, 5]
    two = tm.TagReturns.from_mark(write(MATRIX + MATRIX.replace("100 200", "50 60")), groups=["adult", "young"])
    assert list(two.select(group="young").releases["count"]) == [50, 60]
    path = write("")
    assert tm.TagReturns.from_mark(path, **two.to_inp(path)).recoveries.equals(two.recoveries)
    for text, message in [
        (MATRIX.replace("20 05", "20"), "row 3.*triangle"),
        (LDLD + "101000 1;", "row 8.*Known-fate"),
    ]:
        with pytest.raises(tm.DataError, match=message):
            tm.TagReturns.from_mark(write(text))


LABELS = st.text(st.sampled_from("ab*/; \né$"), min_size=1, max_size=4).map(lambda text: f"x{text}y")


@given(st.integers(0, 10_000), st.lists(LABELS, min_size=5, max_size=5, unique_by=lambda text: "".join(text.split())))
def test_written_histories_read_back(write, seed, labels):
    rng, n = np.random.default_rng(seed), 12
    states = [labels[:3], ["B", "1"], ["1"]][seed % 3]
    cells = rng.choice(np.array([*states, "0", "0", "."], object), (n, 5))
    cells[:, 1], cells[:, 4] = states[0], "0"
    extras = {
        "groups": rng.choice(labels[3:], n),
        "covariates": {"mass": rng.normal(size=n) * 10.0 ** rng.integers(-9, 9)},
    }
    extras |= {
        "animals": [f"{labels[0]}{i}" for i in range(n)],
        "lost": rng.random(n) < 0.3,
        "intervals": [1, 2, 0.5, 1],
    }
    original = tm.Histories(
        cells, counts=rng.integers(1, 99, n), states=states, last=rng.integers(4, 6, n), simulated=True, **extras
    )
    path = write("")
    copy = tm.read_histories(path, **original.to_inp(path))
    assert copy.states == original.states and copy.simulated and "SIMULATED" in path.read_text()
    columns = ["count", "lost", "group", "mass"]
    pd.testing.assert_frame_equal(copy.to_frame()[columns], original.to_frame()[columns])
    assert copy.m_array().iloc[:, 1:-1].equals(original.m_array().iloc[:, 1:-1])
    rates = {"survival": 0.8, "detection": 0.6, "movement": 1 / len(states)}
    assert tm.ArnasonSchwarz(copy).log_likelihood(**rates) == pytest.approx(
        tm.ArnasonSchwarz(original).log_likelihood(**rates)
    )


PIECES = st.one_of(
    st.sampled_from([";", "/*", "*/", "\n", " ", "-", ".", "0", "1", "1e999", "nan", "\0", ",", '"', "²", ""]),
    st.text(max_size=3),
)


@pytest.mark.filterwarnings("ignore::UserWarning")
@settings(max_examples=300)
@given(
    st.sampled_from([LIVE, MATRIX, LDLD, "101 3;\n011 2;\n"]),
    st.lists(st.tuples(st.integers(0, 120), st.integers(0, 6), PIECES), max_size=4),
)
def test_damaged_text_gives_data_or_a_data_error(write, text, edits):
    names = NAMES if text == LIVE else {}
    for at, length, piece in edits:
        text = text[: at % (len(text) + 1)] + piece + text[at % (len(text) + 1) + length :]
    with suppress(tm.DataError):
        assert len(tm.read_histories(write(text), **names)) > 0
    with suppress(tm.DataError):
        assert tm.TagReturns.from_mark(write(text)).releases["count"].sum() > 0
