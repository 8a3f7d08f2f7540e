"""What the names of an archive's files say: whose a patch is, and where it lies in a scan.

No standard governs these names, so whatever can be read in two ways is left undecided.
"""

import re
from collections.abc import Sequence

# A number that stands alone, as in sbottom_1300_205_60, ERJR_110p0_20p5, cW_-1 or eps_1e-3.
_NUMBER = re.compile(
    r"(?<![a-zA-Z\d])(?<!\d[.,])(?<!\d[eE][-+])"
    r"((?:(?<![a-zA-Z\d])-)?\d{1,15}(?:[p.]\d+)?(?:[eE][-+]?\d{1,2})?)"
    r"(?![a-zA-Z\d]|[.,]\d)"
)
# The words that say what kind of file this is, and not for which region or signal.
KIND = r"(?:(?:bkg|background)[_-]?(?:only)?|workspace|likelihood|model)s?"
_END = rf"{KIND}|patch|sig|[^a-z]|$"
_REGION = re.compile(rf"(?<![a-z])(?:sr|region)[ _.-]?(\d+|(?!{_END})[a-z]+?(?={_END}))")


def words(name: str) -> set[str]:
    """The words of a name. A number may be a mass, so it counts only with what precedes it."""
    found, phrase = set(), ""
    # A sign at the end of a word is a charge, as in mu+ and mu-.
    for word in re.findall(r"[^\W_]+(?:[+-]+(?![^\W_]))?", name.lower()):
        phrase = f"{phrase} {word}" if word.isdecimal() else word
        found.add(phrase)
    return found


def name_other_regions(one: str, other: str) -> bool:
    """Whether both name a region, such as SR1 or Region_low, and not the same one."""
    first, second = (set(_REGION.findall(it.lower())) for it in (one, other))
    return bool(first and second) and first.isdisjoint(second)


def coordinates(names: Sequence[str], stems: Sequence[str]) -> tuple[list[tuple[float, ...]], str]:
    """The numbers in names that differ in nothing else; and what is doubtful about them, if any.

    ``stems`` are the files' names, of which ``names`` may lack the start.
    """
    # Splitting leaves the numbers at the odd places, and the text around them at the even ones.
    pieces = [_NUMBER.split(name) for name in names]
    texts = [it[1::2] for it in pieces]
    values = [tuple(map(_as_number, it)) for it in texts]
    padded = [it for it in zip(*texts, strict=False) if any(re.match(r"-?0\d", n) for n in it)]
    if len({tuple(it[::2]) for it in pieces}) > 1:
        is_one_family = len({re.sub(r"[-\d.,p]+", "", name) for name in names}) == 1
        fault = "their numbers do not stand alone in the same places" if is_one_family else ""
    elif any(re.search(r"\.\d+\.\d", stem) for stem in stems):
        fault = "a dot may be a decimal point or a separator"
    elif any(len(set(map(len, column))) > 1 for column in padded):
        fault = "a leading zero may stand for a decimal point"
    else:
        has_dash = any(text.endswith("-") for text in pieces[0][:-1:2])
        doubts = ["a dash is no minus sign"] * has_dash
        doubts += ["a leading zero is no decimal point"] * bool(padded)
        return values, " and ".join(doubts) and f"give coordinates, assuming {' and '.join(doubts)}"
    return [()] * len(names), fault and f"give no coordinates, since {fault}"


def _as_number(text: str) -> float:
    return int(text) if text.lstrip("-").isdecimal() else float(text.replace("p", "."))
