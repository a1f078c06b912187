"""Whatever a user adds to a program, every variable comes out right or an error says why."""

import json

import numpy as np
import pytest

import tagmove as tm
from tagmove.engines import constrained
from tagmove.engines.interface import SAMPLER_STATISTICS, Sampling
from tagmove.engines.source import Source
from tagmove.errors import muted
from tests.models import test_plain
from tests.models.instantaneous import test_plain as test_instantaneous_plain

pytestmark = pytest.mark.filterwarnings("ignore::tagmove.ConvergenceWarning")
ENGINES = ["embedded", pytest.param("cmdstan", marks=pytest.mark.cmdstan)]
QUICK = {"seed": 1, "chains": 2, "warmup": 100, "draws": 100, "target_accept": 0.9, "progress": False}

# Each name is used again, in every kind of scope, and each line is valid Stan that a rewriting could break.
REUSED = """
functions {
  real twice(real u) { real k = u; { real x = k; k += x; } return k; }
  #include more.stanfunctions }
transformed data { real d = 0; { int x = 2; d += x; } for (u in 1:2) d += u; }
parameters { real x; real<lower=0> k_local0; }
transformed parameters {
  real a = 0;
  for (j in 1:2) { real u = 1, k = 0; a += u + k; }
  vector[2] u; u[1] = 3; u[2] = 4 * x;
  { array[2] real j = {1e1, 2.5e-1}; real e1 = 1.e1; a += j[1] + e1; }
}
model {
  /*
  #include gone.stan
  */
  real late = 5; // #include gone.stan
  for (T in 1:1) 0.5 ~ normal(x, T) T[0, ];
  { vector[1] T = [2]'; if (d > 0) T[1] = 1; x ~ normal(0, T[1]); }
  k_local0 ~ gamma(late, late);
}
generated quantities {
  vector[2] late = [twice(x), thrice(d)]';
  int j = 0;
  for (k in 1:3) if (k == 2) j += 7;
}
"""
COMPOUND = """
data { real limit; }
parameters { real x; }
model { x ~ normal(0, 1); }
generated quantities {
  real noise = normal_rng(0, limit - x);
  tuple(real, int) pair = (2 * x, 3);
  complex z = to_complex(x, 1);
}
"""
FAILING = COMPOUND.partition("  tuple")[0] + "}"


@pytest.fixture
def written(tmp_path, small_returns):
    def write(program, **data):
        tm.MatrixRecovery(small_returns).export(tmp_path, plain=True)
        (tmp_path / "matrix_recovery.stan").write_text(program)
        (tmp_path / "more.stanfunctions").write_text("real thrice(real k) { return 3 * k; } // no end of line")
        (tmp_path / "data.json").write_text(json.dumps(data))
        return tmp_path

    return write


@pytest.mark.parametrize("engine", ENGINES)
def test_names_that_are_used_again_keep_their_meanings(written, engine):
    draws = tm.fit_export(written(REUSED), engine=engine, **QUICK)["posterior"]
    x = draws["x"].values.ravel()
    assert set(draws.data_vars) == {"x", "k_local0", "a", "u", "late", "j"}
    assert (draws["a"] == 22).all() and (draws["j"] == 7).all()
    np.testing.assert_allclose(draws["u"].values.reshape(-1, 2), np.c_[np.full(len(x), 3), 4 * x])
    np.testing.assert_allclose(draws["late"].values.reshape(-1, 2), np.c_[2 * x, np.full(len(x), 15)])


def test_the_embedded_engine_says_that_it_has_no_tuples(written):
    with pytest.raises(tm.EngineError, match=r'could not write .*STuple.*engine="cmdstan"'):
        tm.fit_export(written(COMPOUND, limit=99), **QUICK)


@pytest.mark.cmdstan
def test_cmdstan_gives_the_parts_of_tuples_and_complex_numbers(written):
    fit = tm.fit_export(written(COMPOUND, limit=99), engine="cmdstan", **QUICK)
    means = tm.summary(fit)["mean"]
    assert list(means[["pair:1", "pair:2", "z.real", "z.imag"]]) == pytest.approx([2 * means["x"], 3, means["x"], 1])
    with pytest.raises(tm.EngineError, match=r"generated quantities failed at \d+ of 200 draws"):
        tm.fit_export(written(COMPOUND, limit=0), engine="cmdstan", **QUICK)


def test_a_generated_quantity_that_fails_at_some_draws_is_an_error_with_its_reason(written):
    with pytest.raises(tm.EngineError, match=r"failed at \d+ of 200 draws.*must be positive.*\n.*line 6: real noise"):
        tm.fit_export(written(FAILING, limit=0), **QUICK)


def test_a_quantity_that_is_sometimes_nan_is_named(written):
    program = FAILING.replace("normal_rng(0, limit - x);", "log(limit - x); real whole = x;")
    with pytest.warns(UserWarning, match="noise is NaN at some draws"):
        fit = tm.fit_export(written(program, limit=0), **QUICK)
    assert fit["posterior"]["whole"].notnull().all()


def cmdstan_file(folder, **variables):
    rows = np.column_stack([np.zeros((len(variables["x"]), len(SAMPLER_STATISTICS))), *variables.values()])
    header = f"# num_samples = {len(rows)}\n# num_warmup = 100\n" + ",".join([*SAMPLER_STATISTICS, *variables])
    np.savetxt(folder / "draws.csv", rows, "%g", ",", header=header, comments="")
    return folder / "draws.csv"


def test_loaded_draws_at_which_the_generated_quantities_failed_are_refused(written):
    folder, x = written(FAILING, limit=0), np.linspace(-2, 1, 30)
    with pytest.raises(tm.EngineError, match=r"failed at 10 of 30 draws.*must be positive"):
        tm.load_export(folder, cmdstan_file(folder, x=x, noise=np.where(x < 0, 0.1, np.nan)))


def test_loading_says_when_it_cannot_check_the_origin_of_the_draws(written):
    folder, x = written(COMPOUND, limit=99), np.linspace(-2, 1, 30)
    parts = {"noise": x, "pair:1": 2 * x, "pair:2": 0 * x + 3, "z.real": x, "z.imag": 0 * x + 1}
    with pytest.warns(UserWarning, match="could not be checked"):
        assert tm.summary(tm.load_export(folder, cmdstan_file(folder, x=x, **parts)))["mean"]["pair:2"] == 3
    with pytest.raises(tm.DataError, match="they differ in limit"):
        tm.load_export(folder, cmdstan_file(folder, x=x, limit=x))


def assert_engines_agree(folder):
    """At CmdStan's draws, the embedded engine has the same variables, and the same density but for a constant."""
    (program,) = folder.glob("*.stan")
    source, data = Source.read(program), json.loads((folder / "data.json").read_text("utf-8"))
    cmdstan, _ = constrained.start(source, data, "cmdstan")
    scout = constrained.Scout(source, data)
    starts = np.random.default_rng(1).normal(-0.5, 0.3, (2, scout.problem.size))
    run = Sampling(
        starts=starts, inverse_metric=np.ones(0), draws=4, warmup=10, target_accept=0.95, seed=1, progress=False
    )
    drawn = cmdstan.sample(run)
    theirs = {name: values.reshape(8, *values.shape[2:]) for name, values in drawn.variables.items()}
    points = np.array([scout.point({name: values[i] for name, values in theirs.items()}) for i in range(8)])
    ours = scout.outputs(points)
    assert set(ours) == set(theirs)
    for name, values in theirs.items():
        np.testing.assert_allclose(ours[name], values, rtol=1e-6, atol=1e-9, err_msg=name)
    assert np.ptp(drawn.statistics["lp"]) > 0.01
    assert np.ptp(scout.gradient(points)[0] - drawn.statistics["lp"].ravel()) < 1e-5


@pytest.mark.cmdstan
def test_the_engines_agree_on_reused_names(written):
    assert_engines_agree(written(REUSED))


@pytest.mark.cmdstan
@pytest.mark.parametrize("name", test_plain.STUDIES)
def test_the_engines_agree_on_each_plain_program(name, tmp_path):
    assert_engines_agree(test_plain.study(name).export(tmp_path, plain=True))


@pytest.mark.cmdstan
@pytest.mark.parametrize("name", test_instantaneous_plain.STUDIES)
def test_the_engines_agree_on_the_plain_instantaneous_program(name, tmp_path):
    with muted():
        assert_engines_agree(test_instantaneous_plain.study(name).export(tmp_path, plain=True))
