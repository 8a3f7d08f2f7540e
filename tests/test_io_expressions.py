from pathlib import Path

import awkward as ak
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pyhf_mfc import InputError, read_events
from pyhf_mfc.io.formulas.expressions import Expression

NAN = np.nan
COLUMNS = {
    "x": np.array([1.0, 2.0, 3.0]),
    "pass": np.array([1.0, 0.0, 1.0]),
    "mu.eta": np.array([-3.0, 0.5, 1.0]),
    "m [GeV]": np.array([4.0, 9.0, 16.0]),
    "flags": np.array([4.0, 5.0, 2.0**40 + 4]),
    "word": np.array([2.0**60, 1.0, 2.0]),
    "bits": ak.Array([[4.0, 7.0], [], [2.0]]),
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
        ("(flags & ~4) != 0", [0, 1, 1]),
        ("~(1 | 4) & flags", [0, 0, 2**40]),
        ("flags & ~x", [4, 5, 2**40 + 4]),
        ("~flags & 1", [1, 0, 1]),
        ("flags & ~(x > 1)", [4, 4, 2**40 + 4]),
        ("flags & !x", [0, 0, 0]),
        ("!flags + ~0", [-1, -1, -1]),
        ("~pass", [0, 1, 0]),
        ("~pass & ~(x > 2)", [0, 1, 0]),
        ("(x > 1) & ~pass", [0, 1, 0]),
        ("(flags >> 40) & 1", [0, 0, 1]),
        ("flags & 1 << 2", [4, 4, 4]),
        ("bits[0] & ~4", [0, NAN, 2]),
        ("bits[0] | 4", [4, NAN, 6]),
        ("sum((bits & ~4) != 0)", [1, 0, 1]),
        ("pass | (pt[1] > 30)", [1, NAN, 1]),
        ("-x % 2 + fmod(x, 1.5)", [0, 0.5, -1]),
        ("x % pass", [0, NAN, 0]),
        ("x / 2", [0.5, 1, 1.5]),
        ("word > 2", [1, 0, 0]),
        ("(x > 1) == (pass > 0)", [0, 0, 1]),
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
        "~flags != 0",
        "~flags & ~x",
        "x > 1 == pass > 0",
        "x == 1 == pass",
        "1 < x > 2",
        "x % 3 * 2",
        "x % 4 % 3",
        "mu.eta % 2",
        "2 ^ x ^ 2",
        "!x ^ pass",
        "1 << x + 1",
        "x >> -1",
        "word & 1",
        "word % 2",
        "word == 1152921504606846977",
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
    assert Expression("9**(9**(9**9))")({}) == np.inf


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


INTEGERS = st.recursive(
    st.sampled_from(["flags", "x", "1", "4", "0x6"]),
    lambda sides: st.builds(
        "({} {} {})".format, sides, st.sampled_from(["&", "|", "+", "-", "& ~", "& 3 |"]), sides
    ),
)


@given(INTEGERS)
def test_bits_agree_with_pythons_integers(formula):
    rows = zip(*(COLUMNS[name].astype(int).tolist() for name in ("flags", "x")), strict=True)
    wanted = [eval(formula, {"flags": flags, "x": x}) for flags, x in rows]
    assert np.broadcast_to(Expression(formula)(COLUMNS), 3).tolist() == wanted


def test_the_bits_of_a_64_bit_column_are_not_guessed():
    tree = f"{Path(__file__).parent}/data/hard_inputs/written_by_root.root:t"
    with pytest.raises(InputError, match=r"2\^53"):
        read_events(tree, "m", cut="(flags & ~4) != 0")
    assert read_events(tree, "m", cut="(ch & ~5) != 0").tolist() == [2, 3, 6, 7, 8, 9]
    assert read_events(tree, "m", cut="~ok").tolist() == [0, 2, 4, 6, 8]
