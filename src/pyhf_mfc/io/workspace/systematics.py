"""The modifiers that systematic uncertainties become, and the sources of their variations."""

import math
import os
import re
from collections.abc import Sequence
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np

from pyhf_mfc._util.arrays import Floats
from pyhf_mfc.errors import InputError
from pyhf_mfc.io.files import Source, expand
from pyhf_mfc.io.messages import Notices
from pyhf_mfc.io.samples import SampleReader, Yields

# In the source of a variation, these stand for the sample's name and the parts of its own source.
_PLACEHOLDER = re.compile(r"\{(sample|file|object|weight)\}")
# Two variations on one side of the nominal get a notice if both shift its yield by over 1 %.
# Smaller shifts are common and harmless: the MC noise of a change in shape alone gives them.
_NOTABLE_SHIFT = 0.01


def modifier(name: str, kind: str, data: Any) -> dict[str, Any]:
    """A modifier in pyhf's JSON form."""
    return {"name": name, "type": kind, "data": data}


def has_placeholder(variation: Any) -> bool:
    """Whether the source of a variation depends on the sample that it is for."""
    return any(isinstance(it, str) and _PLACEHOLDER.search(it) for it in _parts(variation))


def _parts(sample: Any) -> list[Any]:
    return list(sample) if isinstance(sample, list | tuple) else [sample]


def for_sample(variation: Any, name: str, nominal: Any) -> list[Any]:
    """Fill in the placeholders of a variation, for the sample of this name and nominal sources.

    A variation that is derived from the nominal has a source for each of the nominal's, so that
    none is forgotten, and keeps that one's weight unless it states another.
    """
    parts: list[Any] = []
    for part in _parts(variation):
        used = set(_PLACEHOLDER.findall(part)) if isinstance(part, str) else set()
        if used <= {"sample"}:
            parts.append(part.replace("{sample}", name) if used else part)
            continue
        if not all(isinstance(it, str | os.PathLike) for it in _parts(nominal)):
            raise InputError(
                f"{part!r} refers to the source of {name!r}, which is a histogram object and not "
                "in a file. Give the variation as an object too."
            )
        sources = [source for it in _parts(nominal) for source in expand(it)]
        parts += dict.fromkeys(derived for it in sources for derived in _derived(part, name, it))
    return parts


def _derived(template: str, name: str, nominal: Source) -> list[str]:
    """The sources that the template gives for one source of the nominal."""
    if "{weight}" in template and not nominal.weight:
        raise InputError(
            f"{template!r} refers to the weight in the source {nominal}, which has none. Write "
            "the weight out, or give it to the source as FILE:OBJECT:WEIGHT."
        )
    fields = {
        "sample": name,
        "file": nominal.path,
        "object": nominal.name.partition(";")[0],  # A cycle, as in "top;2", is the nominal's own.
        "weight": f"({nominal.weight})",
    }
    filled = _PLACEHOLDER.sub(lambda found: fields[found[1]], template)
    return [f"{it.path}:{it.name}:{it.weight or nominal.weight}" for it in expand(filled)]


def normsys(name: str, factors: Sequence[Any], notices: Notices) -> dict[str, Any]:
    """A normalisation uncertainty, from the factors on the yield at -1σ and +1σ."""
    down, up = factors
    if not all(isinstance(it, Real) and 0 < float(it) < math.inf for it in (down, up)):
        raise InputError(
            f"The normsys {name!r} is ({down}, {up}). Give positive factors: 0.9 and 1.1 for 10 %."
        )
    if max(down, up) < 1 or min(down, up) > 1:
        sentence = (
            f"Both factors of the normsys {name!r}, {down:g} and {up:g}, lie on one side of 1. "
            "They multiply the yield: 0.9 and 1.1 mean 10 %."
        )
        notices.add("input-suspect", sentence, repr(name), key="one-sided normsys")
    return modifier(name, "normsys", {"lo": float(down), "hi": float(up)})


def histosys(
    reader: SampleReader,
    name: str,
    sample: str,
    nominal: Yields,
    sources: Sequence[Any],
    *,
    split: bool,
) -> list[dict[str, Any]]:
    """A shape uncertainty, from the samples at -1σ and +1σ.

    A side that is None is the mirror image of the other about the nominal yields. ``sample`` is
    what messages call the sample. With ``split``, the change of the total yield becomes a normsys
    of the same name, and the histosys keeps the change of shape alone.
    """
    subject = f"{name!r} of {sample}"
    titles = [f"the {side} variation {subject}" for side in ("down", "up")]
    given = {
        title: reader.simulated(source, title, nominal)
        for title, source in zip(titles, sources, strict=True)
        if source is not None
    }
    if not given:
        raise InputError(f"The histosys {name!r} mirrors both sides. Give a sample for one.")
    _check_variations(list(given.values()), nominal, subject, reader.notices)
    total = nominal.values.sum()
    factors = dict.fromkeys(titles, 1.0)
    if split and total > 0:
        stated = {title: it.values.sum() / total for title, it in given.items()}
        factors = {title: stated.get(title, 2 - sum(stated.values())) for title in titles}
    if split and not (total > 0 and min(factors.values()) > 0):
        sentence = (
            f"The histosys {subject} stays whole, since a total yield is not positive, which a "
            "normsys cannot describe."
        )
        reader.notices.add("input-ignored", sentence, subject, key="histosys not split")
        split, factors = False, dict.fromkeys(titles, 1.0)
    shapes = {title: it.values / factors[title] for title, it in given.items()}
    mirror = replace(nominal, values=2 * nominal.values - next(iter(shapes.values())))
    down, up = (
        shapes[it] if it in shapes else reader.clip_negative(mirror, it).values for it in titles
    )
    shape = modifier(name, "histosys", {"lo_data": down.tolist(), "hi_data": up.tolist()})
    if not split:
        return [shape]
    low, high = map(float, factors.values())
    return [modifier(name, "normsys", {"lo": low, "hi": high}), *[shape] * (len(down) > 1)]


def _check_variations(given: list[Yields], nominal: Yields, subject: str, notices: Notices) -> None:
    """Point out variations that seem to belong to another nominal, or to a part of this one."""
    total, totals = nominal.values.sum(), [it.values.sum() for it in given]
    shown = f"{' and '.join(f'{it:.4g}' for it in totals)} against {total:.4g}"
    has_fewer = any(len(it.part_totals) < len(nominal.part_totals) for it in given)
    smallest = min((it for it in nominal.part_totals if it > 0), default=math.inf)
    if len(given) == 2 and _on_one_side(nominal.values, *(it.values for it in given)):
        sentence = (
            f"Both variations of the histosys {subject} lie on one side of the nominal, with "
            f"totals of {shown}, so the bins shift one way for either sign. Check that each "
            "holds the whole sample, or mirror one."
        )
        notices.add("input-suspect", sentence, subject, key="one-sided histosys", detail=shown)
    # Fewer sources are no fault if they were added beforehand, so yield must be missing too.
    elif has_fewer and total - np.mean(totals) > smallest / 2:
        sentence = (
            f"The histosys {subject} has fewer sources than the nominal, and less yield: {shown}. "
            "A variation replaces the whole sample, so give it every part."
        )
        notices.add("input-suspect", sentence, subject, key=("parts", len(given)), detail=shown)


def _on_one_side(nominal: Floats, down: Floats, up: Floats) -> bool:
    """Whether both variations shift the total one way, or shift every bin one way."""
    shifts = np.array([down - nominal, up - nominal])
    notable = _NOTABLE_SHIFT * nominal.sum()
    in_total = shifts.sum(axis=1)
    if in_total.prod() > 0 and np.abs(in_total).min() > notable:
        return True
    agreement = shifts.prod(axis=0)
    return bool(
        agreement.min() >= 0 and np.abs(shifts[:, agreement > 0]).sum(axis=1).min() > notable
    )
