"""fit_export and load_export."""

import json
import shutil

import numpy as np
import pytest
from scipy.special import logsumexp

import tagmove as tm
from tagmove.engines.interface import SAMPLER_STATISTICS

pytestmark = pytest.mark.filterwarnings("ignore::tagmove.ConvergenceWarning")
QUICK = {"seed": 1, "chains": 2, "warmup": 150, "draws": 200, "target_accept": 0.9, "progress": False}
PROGRAM = "matrix_recovery.stan"


@pytest.fixture(scope="module")
def model(small_returns):
    return tm.MatrixRecovery(small_returns, transition="constant", recovery="origin_independent")


@pytest.fixture(scope="module")
def original(model, tmp_path_factory):
    return model.export(tmp_path_factory.mktemp("plain"), plain=True)


@pytest.fixture(scope="module")
def fit(original):
    return tm.fit_export(original, **QUICK)


@pytest.fixture
def folder(original, tmp_path):
    return shutil.copytree(original, tmp_path / "a [copy]")


def edit(folder, old, new):
    text = (folder / PROGRAM).read_text()
    assert old in text
    (folder / PROGRAM).write_text(text.replace(old, new, 1))


def edit_data(folder, **fields):
    data = json.loads((folder / "data.json").read_text()) | fields
    (folder / "data.json").write_text(json.dumps({name: value for name, value in data.items() if value is not None}))


def rewrite(folder, program, **data):
    (folder / PROGRAM).write_text(program)
    (folder / "data.json").write_text(json.dumps(data))


def line_of(folder, text):
    return next(i for i, line in enumerate((folder / PROGRAM).read_text().split("\n"), 1) if text in line)


def test_an_unedited_export_is_the_built_in_model(model, fit, tmp_path):
    built_in = model.fit(**QUICK)
    ours, theirs = (tm.summary(each, ["survival", "movement", "loss"]) for each in (fit, built_in))
    assert list(ours.index) == list(theirs.index) and ours.columns.name == "simulated data"
    assert (abs(ours["mean"] - theirs["mean"]) < 0.35 * theirs["sd"]).all()
    tm.save(fit, tmp_path / "fit.nc")
    loaded = tm.load(tmp_path / "fit.nc")
    table = tm.compare({"plain": loaded, "built in": built_in})
    assert table["delta_loo"].max() < 3 and table["delta_se"].max() < 1  # outcomes line up one by one
    for result in (fit, loaded):
        with pytest.raises(tm.DataError, match=r"tm\.check .* fit_export"):
            tm.check(result)


def test_a_seed_repeats_and_overdispersion_widens(original, fit):
    assert tm.fit_export(original, **QUICK)["posterior"]["survival"].equals(fit["posterior"]["survival"])
    wide = tm.fit_export(original, overdispersion=4, **QUICK)
    assert 1.5 < (tm.summary(wide, "recovery_rate")["sd"] / tm.summary(fit, "recovery_rate")["sd"]).mean() < 2.5
    with pytest.raises(tm.DataError, match="overdispersion=4"):
        tm.compare({"wide": wide, "narrow": fit})


def test_added_variables_appear_and_reshaped_ones_are_numbered(folder, fit):
    (folder / "mine.stan").write_text("simplex[3] shares;\ncholesky_factor_corr[2] factor;\nreal<lower=0> time;\n")
    edit(folder, "\nparameters {", '\nparameters {\n#include "mine.stan"')
    edit(folder, "\nmodel {", "\nmodel {\nshares ~ dirichlet([10, 20, 70]); time ~ gamma(30, 10);")
    edit(folder, "\ngenerated quantities {", "\ngenerated quantities {\nreal twice = 2 * time;")
    edit_data(folder, transition_model=2)
    edited = tm.fit_export(folder, **QUICK)
    means = tm.summary(edited)["mean"]
    assert means[["shares[1]", "shares[3]", "time_", "twice"]].values == pytest.approx([0.1, 0.7, 3, 6], rel=0.1)
    assert edited["posterior"]["survival"].dims[2:] == ("survival_dim_0", "survival_dim_1")
    assert edited["posterior"]["movement"].dims[2:] == ("origin", "destination")
    assert len(tm.compare({"edited": edited, "original": fit})) == 2


def test_edited_observations_are_other_data(folder, fit):
    released = json.loads((folder / "data.json").read_text())["released"]
    edit_data(folder, released=[released[0] + 500, *released[1:]])
    edited = tm.fit_export(folder, **QUICK)
    with pytest.raises(tm.DataError, match="different data"):
        tm.compare({"edited": edited, "original": fit})
    assert len(tm.loo(edited).elpd_i) == sum(released) + 500


COINS = """parameters {
  real<lower=0, upper=1> p;
}
model {
  30 ~ binomial(100, p);
}
generated quantities {
  vector[3] log_lik = log([p, 0, 1 - p]');
  array[3] int log_lik_count = {30, 0, 70};
}
"""


def test_another_log_lik_is_other_data_with_a_right_loo(folder, fit):
    (folder / PROGRAM).write_text(COINS)
    with pytest.warns(UserWarning, match="does not use n_regions"):
        coins = tm.fit_export(folder, **QUICK | {"draws": 2000})
    assert tm.loo(coins).elpd == pytest.approx(30 * np.log(30 / 101) + 70 * np.log(70 / 101), abs=0.15)
    with pytest.raises(tm.DataError, match="different data"):
        tm.compare({"coins": coins, "original": fit})


def test_a_program_without_log_lik_runs_and_loo_says_why_not(folder):
    rewrite(folder, COINS.partition("generated")[0])
    bare = tm.fit_export(folder, **QUICK)
    assert tm.summary(bare)["mean"]["p"] == pytest.approx(31 / 102, abs=0.02)
    with pytest.raises(tm.DataError, match="wrote no log_lik"):
        tm.loo(bare)
    with pytest.raises(tm.DataError, match="does not use overdispersion"):
        tm.fit_export(folder, overdispersion=2)


def test_a_reject_in_generated_quantities_shows_its_line(folder):
    rewrite(folder, COINS.replace("70};", '70};\n if (p > 0.3) reject("high");'))
    with pytest.raises(tm.EngineError, match=r"failed at \d+ of 400 draws.*high\n.*line 10: if"):
        tm.fit_export(folder, **QUICK)


def test_an_impossible_outcome_gives_no_loo(folder):
    rewrite(folder, COINS.replace("{30, 0, 70}", "{30, 1, 70}"))
    with pytest.warns(UserWarning, match="not finite in some draws"):
        impossible = tm.fit_export(folder, **QUICK)
    with pytest.raises(tm.DataError, match="not finite in some draws"):
        tm.loo(impossible)


def test_chains_do_not_start_in_the_funnel_of_a_centred_random_effect(folder):
    parameters = "real<lower=0> spread; vector[8] effect;"
    model = "spread ~ normal(0, 20); effect ~ normal(0, spread); [28, 8, -3, 7, -1, 1, 18, 12]' ~ normal(effect, 3);"
    rewrite(folder, f"parameters {{ {parameters} }} model {{ {model} }}")
    assert 11 < tm.summary(tm.fit_export(folder, **QUICK))["median"]["spread"] < 16  # the effects' RMS is 13


def test_a_second_mode_is_found_and_named(folder):
    mixture = "target += log_mix(0.7, normal_lpdf(x | -1.5, 0.1), normal_lpdf(x | 1.5, 0.1));"
    rewrite(folder, f"parameters {{ real x; real<lower=0> y; }} model {{ {mixture} y ~ gamma(9, 9); }}")
    with pytest.warns(tm.ConvergenceWarning) as caught:
        tm.fit_export(folder, **QUICK | {"chains": 4})
    assert any("rival mode, with roughly 30% of its mass and x 1.5 for -1.5" in str(each.message) for each in caught)


@pytest.mark.parametrize(
    ("after", "statement", "said"),
    [
        ("\nmodel {", "nonsense ~ normal(0, 1);", "not in scope"),
        ("\nmodel {", 'reject("no good: ", n_times);', "no good: 3"),
        ("\nmodel {", "survival[1, 1] ~ cauchy(0, -survival[1, 2]);", "must be positive"),
        ("\ntransformed data {", 'if (n_times < 9) reject("too short");', "too short"),
        ("\ndata {", "real forgotten;", "forgotten"),
    ],
)
def test_a_stan_error_shows_its_line(folder, after, statement, said):
    edit(folder, after, f"{after}\n{statement}")
    with pytest.raises(tm.EngineError, match=said) as error:
        tm.fit_export(folder, **QUICK)
    assert f"{PROGRAM}, line {line_of(folder, statement)}: {statement}" in str(error.value)


@pytest.mark.parametrize("released", [[-1] * 6, [5, 5], None])
def test_bad_data_show_their_declaration(folder, released):
    edit_data(folder, released=released)
    with pytest.raises(tm.EngineError, match=rf"line {line_of(folder, '> released;')}: array"):
        tm.fit_export(folder, **QUICK)


def test_an_error_in_an_include_names_that_file(folder):
    (folder / "mine.stanfunctions").write_text("real f(real x) {\n  return y;\n}\n")
    edit(folder, "functions {", "functions {\n#include mine.stanfunctions")
    with pytest.raises(tm.EngineError, match=r"mine\.stanfunctions, line 2: return y;"):
        tm.fit_export(folder)


def test_folders_that_cannot_be_run(model, folder, tmp_path):
    with pytest.raises(tm.DataError, match=r"tuned export.*plain=True"):
        tm.fit_export(model.export(tmp_path / "tuned"))
    with pytest.raises(tm.DataError, match=r"Cannot read .*labels\.json"):
        tm.fit_export(tmp_path / "nowhere")
    (folder / "data.json").write_text('{"n_times": 3,\n}')
    with pytest.raises(tm.DataError, match=r"not valid JSON.*line 2"):
        tm.fit_export(folder)
    shutil.copy(folder / PROGRAM, folder / "copy.stan")
    with pytest.raises(tm.DataError, match=r"one Stan program, and it has copy\.stan, matrix_recovery\.stan"):
        tm.fit_export(folder)


@pytest.fixture(scope="module")
def written(original):
    """Draws by column, in CmdStan's order and under its names."""
    import stanli

    run = stanli.Model(original / PROGRAM, (original / "data.json").read_text()).sample(
        chains=2, warmup=100, samples=100, refresh=0
    )
    names = [name.replace("[", ".").replace(",", ".").rstrip("]") for name in run.names]
    statistics = run.sampler_stats[..., [stanli.SAMPLER_COLUMNS.index(name) for name in SAMPLER_STATISTICS]]
    return [*SAMPLER_STATISTICS, *names], np.concatenate([statistics, run.draws()], axis=2), run


def write_csv(path, columns, rows, *, warmup=0, saved="false", thin=1):
    head = [
        f"#     num_samples = {(len(rows) - warmup) * thin} (Default)",
        f"#     num_warmup = {warmup * thin or 1000}",
        f"#     save_warmup = {saved}",
        f"#     thin = {thin}",
        "#   file = data.json",
        ",".join(columns),
    ]
    lines = [",".join(f"{value:g}" for value in row) for row in rows]
    path.write_text("\n".join([*head, *lines[:warmup], "# Adaptation terminated", *lines[warmup:], "# Elapsed\n"]))
    return path


@pytest.fixture
def files(folder, written):
    columns, chains, _ = written
    return [write_csv(folder / f"draws_{i + 1}.csv", columns, rows) for i, rows in enumerate(chains)]


def test_loaded_draws_are_labelled_and_scored(folder, files, written, fit):
    run = written[2]
    loaded = tm.load_export(folder, files)
    assert loaded["posterior"]["recovery"].dims == fit["posterior"]["recovery"].dims
    np.testing.assert_allclose(loaded["posterior"]["movement"], run.draws("movement")[:, :, 0], rtol=1e-5)
    density = logsumexp(run["log_lik"], axis=0) - np.log(200)
    assert tm.waic(loaded).elpd == pytest.approx(run["log_lik_count"][0] @ (density - run["log_lik"].var(axis=0)))
    assert tm.compare({"loaded": loaded, "fitted": fit})["delta_se"].max() < 2
    assert tm.load_export(folder, "draws_*.csv")["posterior"]["survival"].equals(loaded["posterior"]["survival"])
    assert tm.load_export(folder, files[0])["posterior"].sizes["chain"] == 1


@pytest.mark.parametrize(("saved", "thin"), [("1", 1), ("true", 3)])
def test_saved_warmup_is_skipped(folder, written, saved, thin):
    columns, chains, run = written
    path = write_csv(folder / "draws.csv", columns, chains[0], warmup=30, saved=saved, thin=thin)
    survival = tm.load_export(folder, path)["posterior"]["survival"]
    np.testing.assert_allclose(survival[0], run.draws("survival")[0, 30:, 0], rtol=1e-5)


def test_broken_sets_of_files_are_refused(folder, files, written):
    columns, chains, _ = written
    text = files[1].read_text()
    (folder / "cut.csv").write_text(text[: len(text) // 2])
    (folder / "last.csv").write_text(text[: text.index("\n# Elapsed") - 1])
    write_csv(folder / "short.csv", columns, chains[1, :50])
    write_csv(folder / "narrow.csv", columns[:-1], chains[1, :, :-1])
    for second, said in {
        "cut.csv": "truncated",
        "last.csv": "truncated",
        "short.csv": "unequal length",
        "narrow.csv": "different programs or data",
        "draws_1.csv": "same draws",
        "data.json": "not the output of CmdStan's NUTS",
        "absent.csv": "No file matches",
    }.items():
        with pytest.raises(tm.DataError, match=said):
            tm.load_export(folder, [files[0], second])


@pytest.mark.parametrize("change", ["counts", "options", "equation", "variable"])
def test_files_of_another_program_or_other_data_are_refused(folder, files, change):
    if change == "counts":
        edit_data(folder, released=[151, 120] * 3)
    elif change == "options":
        edit_data(folder, transition_model=1)
    elif change == "equation":
        edit(folder, "[i, s] = survival[i, s] *", "[i, s] = 0.9 * survival[i, s] *")
    else:
        edit(folder, "\ngenerated quantities {", "\ngenerated quantities {\nreal added = 1;")
    with pytest.raises(tm.DataError, match=r"is not the output of matrix_recovery\.stan on this data"):
        tm.load_export(folder, files)


def test_files_made_with_another_overdispersion_are_refused(original, folder, files):
    edit_data(folder, overdispersion=np.nextafter(1, 2))
    assert tm.load_export(original, files)["posterior"].attrs["overdispersion"] == 1
    edit_data(folder, overdispersion=2)
    assert tm.load_export(folder, files)["posterior"].attrs["overdispersion"] == 2
    with pytest.raises(tm.DataError, match=r"made with overdispersion 2, and data\.json has 1"):
        tm.load_export(original, files)


@pytest.mark.cmdstan
def test_cmdstan_runs_an_edited_export(folder, fit):
    edit(folder, "\nparameters {", "\nparameters {\nsimplex[3] shares;")
    edit(folder, "\nmodel {", '\nmodel {\nshares ~ dirichlet([10, 20, 70]);\nif (overdispersion > 5) reject("wide");')
    first, second = (tm.fit_export(folder, engine="cmdstan", **QUICK) for _ in range(2))
    assert first["posterior"].attrs["engine"] == "cmdstan" and first["posterior"].equals(second["posterior"])
    assert tm.summary(first)["mean"]["shares[3]"] == pytest.approx(0.7, abs=0.02)
    assert tm.compare({"cmdstan": first, "embedded": fit})["delta_loo"].max() < 3
    with pytest.raises(tm.EngineError, match=rf"At {PROGRAM}, line {line_of(folder, 'reject(')}: if"):
        tm.fit_export(folder, engine="cmdstan", overdispersion=6, **QUICK)
    edit_data(folder, released=[-1] * 6)
    with pytest.raises(tm.EngineError, match=rf"At {PROGRAM}, line {line_of(folder, '> released;')}: array"):
        tm.fit_export(folder, engine="cmdstan", **QUICK)
