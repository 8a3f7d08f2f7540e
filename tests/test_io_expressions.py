import awkward as ak
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pyhf_mfc import InputError
from pyhf_mfc.io.expressions import Expression

NAN = np.nan
COLUMNS = {
    "x": np.array([1.0, 2.0, 3.0]),
    "pass": np.array([1.0, 0.0, 1.0]),
    "mu.eta": np.array([-3.0, 0.5, 1.0]),
    "m [GeV]": np.array([4.0, 9.0, 16.0]),
    "pt": ak.Array([[50.0, 20.0], [], [10.0]]),
}


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("2 * x^2 - 1e-1 * 10", [1, 7, 17]),
        ("-x**2 / 2", [-0.5, -2, -4.5]),
        ("x > 1 && pass || x == 1", [1, 0, 1]),
        ("not pass or x != 3 and x < 0", [0, 1, 0]),
        ("!pass == 0", [1, 0, 1]),
        ("(x > 1) & ~(x > 2)", [0, 1, 0]),
        ("(x & 0x2) != 0", [0, 1, 1]),
        ("1 < x <= 2", [0, 1, 0]),
        ("(x > 1) + (x > 2)", [0, 1, 2]),
        ("abs(mu.eta) < 2.5", [0, 1, 1]),
        ("max(sqrt(`m [GeV]`), 2.5)", [2.5, 3, 4]),
        ("pt[1]", [20, NAN, NAN]),
        ("!(pt[0] > 30)", [0, NAN, 1]),
        ("len(pt) == 0 || pt[0] > 30", [1, 1, 0]),
        ("(len(pt) > 0) & (pt[0] > 30)", [1, 0, 0]),
        ("sum(pt > 5 * x && pt < 40)", [1, 0, 0]),
        ("min(pt)", [20, NAN, 10]),
    ],
)
def test_values(text, values):
    np.testing.assert_array_equal(Expression(text)(COLUMNS), values)


@pytest.mark.parametrize(
    "text",
    [
        "__import__('os').getcwd()",
        "x.sum()",
        "(lambda: 1)()",
        "[x for x in pt]",
        "'text'",
        "x = 1",
        "x > 1 & pass",
        "x > 1 & x < 3",
        "mu.eta & 1",
        "x > 1 # && pass",
        "x[0]",
        "sqrt(x, x)",
        "",
        "(" * 500 + "x" + ")" * 500,
        "-" * 5000 + "x",
    ],
    ids=lambda text: text[:20],
)
def test_refusals(text):
    with pytest.raises(InputError, match="Cannot use"):
        Expression(text)(COLUMNS)


def test_a_tower_of_powers_overflows_at_once():
    assert Expression("9**9**9**9")({}) == np.inf


COMPARISONS = st.builds(
    "x {} {}".format, st.sampled_from(["<", ">=", "==", "!="]), st.integers(0, 4)
)
CUTS = st.recursive(
    COMPARISONS,
    lambda cuts: (
        st.builds("{} {} {}".format, cuts, st.sampled_from(["&&", "||"]), cuts)
        | st.builds("!({})".format, cuts)
    ),
)


@given(CUTS)
def test_cuts_agree_with_python_event_by_event(cut):
    python = cut.replace("&&", "and").replace("||", "or").replace("!(", "not (")
    wanted = [eval(python, {"x": x}) for x in COLUMNS["x"]]
    assert Expression(cut)(COLUMNS).tolist() == wanted
