"""The readers' notices keep their codes, and those that say the same become one."""

import pickle

import pytest

import pyhf_mfc as mfc
from pyhf_mfc.io.messages import Notices


def warnings_on(folder, **tables):
    for name, text in tables.items():
        (folder / f"{name}.csv").write_text(text)
    with pytest.warns(mfc.MFCWarning) as caught:
        mfc.read_events(folder / "*.csv")
    return [str(it.message).replace(f"{folder}/", "") for it in caught]


def test_notices_fold_by_code_and_key_and_not_by_their_words():
    notices = Notices()
    notices.add("input-ignored", "One.", "a", key="flow", detail="1")
    notices.add("input-changed", "Two.", "b", key="flow")
    notices.add("input-ignored", "Three.", "c", key="flow", detail="3")
    notices.add("input-ignored", "Four.", "d")
    notices.add("input-ignored", "Four.", "e")
    assert [(it.code, it.subject, it) for it in pickle.loads(pickle.dumps(notices))] == [
        ("input-ignored", "a", "One. The same holds for c (3)."),
        ("input-changed", "b", "Two."),
        ("input-ignored", "d", "Four."),
        ("input-ignored", "e", "Four."),
    ]


def test_titles_that_differ_only_in_numbers_give_one_warning(tmp_path):
    assert warnings_on(tmp_path, a="Run 1\n5\n", b="Run 22\n6\n", c="mass\n7\n") == [
        "1 line(s) above the numbers in a.csv were skipped; the last is 'Run 1'. "
        "The same holds for b.csv.",
        "1 line(s) above the numbers in c.csv were skipped; the last is 'mass'.",
    ]
