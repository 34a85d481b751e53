"""The wire format against R's own, R fits in Python, and conditions in both hosts."""

import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from r_hosts import embedded, rscript, run

import pywrtest as wr
from pywrtest.inputs._validation import as_model
from pywrtest.inputs.adapters.r._wire import decode, encode
from pywrtest.rbridge import reference_tests


def through_r(value, expression="x"):
    """Let R's unserialize read our bytes, and read what its serialize writes."""
    echo = embedded()(f"""function(hex) {{
      x <- unserialize(as.raw(strtoi(strsplit(hex, " ")[[1]], 16L)))
      paste(serialize({expression}, NULL, xdr = FALSE, version = 2), collapse = "")
    }}""")
    return decode(bytes.fromhex(echo(encode(value).hex(" "))[0]))


TEXT = st.text(st.characters(min_codepoint=1, exclude_categories=["Cs"]))
SCALARS = (
    st.none() | st.booleans() | st.integers(-(2**53), 2**53) | st.floats(allow_nan=False) | TEXT
)


@given(st.recursive(SCALARS, lambda x: st.lists(x) | st.dictionaries(TEXT, x, min_size=1)))
def test_values_survive_r(value):
    assert through_r(value) == value


def test_arrays_and_frames_mean_the_same_in_r():
    matrix = np.arange(6.0).reshape(2, 3)
    assert through_r(matrix, "x[2, 1]") == 3
    np.testing.assert_array_equal(through_r(matrix), matrix)
    frame = pd.DataFrame({"a": ["é", None], "b": [1, 2**40], "c": [True, False]})
    same = 'identical(x, data.frame(a = c("\\u00e9", NA), b = c(1, 2^40), c = c(TRUE, FALSE)))'
    assert through_r(frame, same) is True


def test_missing_values_of_every_type_arrive_as_missing():
    found = through_r(None, 'list(c(1L, NA), c(TRUE, NA), c("NA", NA), factor(c("a", NA)))')
    assert [pd.isna(np.asarray(x, dtype=object)).tolist() for x in found] == [[False, True]] * 4


def test_importing_needs_no_rpy2():
    code = """
import sys
sys.modules["rpy2"] = None
import pywrtest, pywrtest.rbridge._entry
try:
    pywrtest.rbridge.connect()
except ImportError as error:
    print(error)
"""
    assert "pip install rpy2" in run(sys.executable, "-c", code)


def test_python_options_work_on_an_nls_fit():
    fit = embedded()("nls(rate ~ SSmicmen(conc, Vm, K), Puromycin, subset = rate > 50)")
    state = np.array(embedded()("with(Puromycin, (state == 'untreated')[rate > 50]) + 0"))
    expected = wr.tcvm_test(fit, variance=state).theta
    np.testing.assert_allclose(wr.tcvm_test(fit, variance="~ state").theta, expected)
    np.testing.assert_allclose(wr.tcvm_test(fit, variance=["state"]).theta, expected)
    extra = pd.DataFrame({"extra": state})
    np.testing.assert_allclose(wr.tcvm_test(fit, extra, variance="~ extra").theta, expected)
    with pytest.warns(UserWarning, match="one thread"):
        wr.cvm_test(fit, n_boot=19, n_jobs=2)


def test_an_r_function_refuses_another_thread():
    model = as_model(embedded()("nls(rate ~ SSmicmen(conc, a, b), Puromycin)"))
    with ThreadPoolExecutor(1) as pool, pytest.raises(RuntimeError, match="thread that runs R"):
        pool.submit(wr.cvm_test, model, n_boot=19).result()


def test_python_refuses_other_r_models_by_name():
    with pytest.raises(TypeError, match='"own"'):
        wr.spec_test(embedded()('structure(lm(mpg ~ wt, mtcars), class = c("own", "lm"))'))


def test_reference_tests_take_python_models_and_r_fits_alike():
    cars = {name: list(embedded()(f"mtcars${name}")) for name in ("mpg", "wt", "cyl")}
    ours = reference_tests("mpg ~ wt + C(cyl)", cars, rng=1)
    theirs = reference_tests(embedded()("lm(mpg ~ wt + factor(cyl), mtcars)"), rng=1)
    pd.testing.assert_frame_equal(ours, theirs)
    live = embedded()("lmtest::resettest(mpg ~ wt + factor(cyl), data = mtcars)$p.value")[0]
    assert ours.set_index("test").pvalue["reset"] == pytest.approx(live)


CONDITIONS = """c(
  tryCatch(cvm_test(mpg ~ wt, mtcars, n_boot = 1, seed = 1), wrtest_error = function(e) "error"),
  tryCatch(tcvm_test(weight ~ height, women), wrtest_warning = function(w) "warning"),
  tryCatch(
    cvm_test(mpg ~ wt, mtcars, seed = 1, basis = function(x) {
      signalCondition(structure(list(), class = c("interrupt", "condition")))
    }),
    interrupt = function(i) "interrupt"
  ),
  cvm_test(mpg ~ wt, mtcars, n_boot = 19, seed = 1)$statistic_name
)"""


def test_conditions_arrive_in_both_hosts():
    expected = ["error", "warning", "interrupt", "CvM"]
    assert list(embedded()(CONDITIONS)) == expected
    assert not embedded()('isNamespaceLoaded("reticulate")')[0]
    output = rscript(f'cat({CONDITIONS}, exists(".Random.seed"))')
    assert output.split() == [*expected, "FALSE"]


def test_embedded_r_without_the_bridge_says_what_to_run():
    unconnected = embedded()("tryCatch(wrtest:::start_python(), error = conditionMessage)")
    assert "rbridge.connect()" in unconnected[0]


def test_an_r_fit_with_instruments_is_refitted_in_r():
    r = embedded()
    fit = r("""local({
      set.seed(1)
      d <- transform(data.frame(z = rnorm(200), v = rnorm(200)), d = 2 * z + v)
      d$y <- d$d + 0.5 * d$d^2 + d$v
      d$z[3] <- NA
      AER::ivreg(y ~ d | z, data = d, subset = -(5:9))
    })""")
    found = wr.suggest_model(fit, n_boot=39, rng=1, max_steps=1)
    assert found.formula == "y ~ d + I(d^2) | z + I(d_hat^2)"
    assert list(r("coef")(found.fit))[1:] == pytest.approx([1, 0.5], abs=0.1)
