"""A name that is used again after its scope has ended must not change the density."""

import numpy as np
import pytest

from tagmove.engines.embedded import Embedded, translate
from tagmove.engines.interface import Problem
from tagmove.engines.renaming import with_distinct_names

EARLIER = ["{ int k = 1; Z += k; }", "{ vector[2] k = [1, 1]'; Z += k[1]; }", "for (k in {1}) Z += k;"]
LATER = "for (k in 1:3) if (k == 2) z += 100 * x[1];"


def program(*, before="", within="", parameters=""):
    return f"""
transformed data {{ real y = 0; {before.replace("Z", "y")} }}
parameters {{ vector[1] x; {parameters} }}
transformed parameters {{ real z = y; {within.replace("Z", "z")} }}
model {{ target += z; }}"""


def density_and_output(source, **sizes):
    stan = Embedded(Problem(source, {}, {"x": 1, **sizes}))
    point = np.arange(1.0, stan.problem.size + 1)[None]
    return stan.gradient(point)[0].item(), stan.outputs(point)["z"].item()


@pytest.mark.parametrize("earlier", EARLIER)
def test_a_loop_variable_is_not_taken_for_an_earlier_local(earlier):
    assert density_and_output(program(before=earlier, within=LATER)) == (101, 101)
    assert density_and_output(program(within=earlier + LATER)) == (101, 101)


@pytest.mark.parametrize("earlier", EARLIER)
def test_a_parameter_is_not_taken_for_an_earlier_local(earlier):
    source = program(before=earlier, parameters="vector[1] k;", within="if (k[1] > 1.5) z += 100 * x[1];")
    assert density_and_output(source, k=1) == (101, 101)


@pytest.mark.parametrize(
    ("written", "renamed"),
    [
        ("for (k in 1:n) a[k] = 1; k = 2;", "for (K in 1:n) a[K] = 1; k = 2;"),
        ("for (k in v) if (k) f(k); else { g(k); } h(k);", "for (K in v) if (K) f(K); else { g(K); } h(k);"),
        ("if (a) for (k in v) f(k); else g(k);", "if (a) for (K in v) f(K); else g(k);"),
        ("for (k in v) while (k) { a = {k, k(1)}; } k;", "for (K in v) while (K) { a = {K, k(1)}; } k;"),
        ("model { vector[n] k = f(a, b); k[1] = 2; } k", "model { vector[n] K = f(a, b); K[1] = 2; } k"),
        ("model { tuple(int, real) k; k.1; } k", "model { tuple(int, real) K; K.1; } k"),
        ('for (k in v) /* k; */ print("k; }", k); // k', 'for (K in v) /* k; */ print("k; }", K); // k'),
    ],
)
def test_renaming_keeps_to_the_scope_of_the_variable(written, renamed):
    assert with_distinct_names(written) == renamed.replace("K", "k_local0")


def test_bounds_are_not_taken_for_parameters():
    source = "transformed data { real a; { real b, c; } } parameters { real<lower=a, upper=f(a, a)> b, c; }"
    assert with_distinct_names(source) == source.replace("real b, c", "real b_local0, c_local1")


@pytest.mark.parametrize("slip", ["for (k in 1:3) target += k + missing;", "for (k in 1:3 {", "for ("])
def test_an_error_quotes_the_program_as_written(slip):
    with pytest.raises(RuntimeError) as error:
        translate(f"model {{ {slip} }}")
    assert "_local" not in str(error.value) and "line 1" in str(error.value)
