"""The nuisance parameters that a user asks for, and the samples that each of them acts on."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from typing import Any

from pyhf_mfc.errors import InputError
from pyhf_mfc.io.messages import listing, nearest
from pyhf_mfc.io.workspace.systematics import has_placeholder

# The names that a built workspace gives to the signal and to the factor on it.
SIGNAL = "signal"
POI = "mu"

# Systematic uncertainties, as {uncertainty's name: {samples: (down, up)}}.
Variations = Mapping[str, Mapping[Any, tuple[Any, Any]]]


@dataclass(frozen=True)
class NuisanceParameters:
    """Nuisance parameters as the user gave them, with patterns and lists for their samples.

    ``free`` has pairs of a factor's name and its samples. Without a name, each sample has a factor
    of its own.
    """

    normsys: Variations = field(default_factory=dict)
    histosys: Variations = field(default_factory=dict)
    free: Sequence[tuple[str | None, Any]] = ()

    def check(self, samples: Sequence[str]) -> None:
        """Refuse a reserved name, a wrong form, and a name or pattern that fits no sample."""
        for name, given in self.free:
            if name is not None:
                _check_name(name)
            if SIGNAL in split_samples(given, samples):
                raise InputError(f"The signal is free already: {POI!r} scales it.")
            backgrounds = [it for it in samples if it != SIGNAL]
            _check_samples(given, backgrounds, "A free normalisation", "background")
        for name, by_sample in (*self.normsys.items(), *self.histosys.items()):
            _check_name(name)
            if not isinstance(by_sample, Mapping) or not all(
                isinstance(pair, tuple | list) and len(pair) == 2 for pair in by_sample.values()
            ):
                raise InputError(f"Give the uncertainty {name!r} as {{sample: (down, up)}}.")
            for given in by_sample:
                _check_samples(given, samples, f"The uncertainty {name!r}", "sample")
        for name, by_sample in self.histosys.items():
            for given, pair in by_sample.items():
                named = matching(split_samples(given, samples), samples)
                is_literal = any(not (it is None or has_placeholder(it)) for it in pair)
                if len(named) > 1 and is_literal:
                    raise InputError(
                        f"The histosys {name!r} would replace each of {listing(named)} by the same "
                        "source. Give it once for each, or derive each one's variation from its "
                        "nominal, as in '{file}:{object}_up'."
                    )

    def factors_of(self, sample: str, samples: Sequence[str]) -> list[str]:
        """The names of the free factors on a background."""
        return [
            name or f"{POI}_{sample}"
            for name, given in self.free
            if sample in matching(split_samples(given, samples), samples)
        ]

    def variations_of(self, kind: str, sample: str, samples: Sequence[str]) -> dict[str, Any]:
        """The ``(down, up)`` of each normsys or each histosys that acts on a sample."""
        pairs = {}
        for name, by_sample in getattr(self, kind).items():
            for given, pair in by_sample.items():
                if sample not in matching(split_samples(given, samples), samples):
                    continue
                if name in pairs:
                    raise InputError(
                        f"The {kind} {name!r} is given twice for {sample!r}. Keep one."
                    )
                pairs[name] = pair
        return pairs


def _check_name(name: Any) -> None:
    if not (isinstance(name, str) and name.strip()):
        raise InputError(f"{name!r} cannot name a parameter. Give it a name in letters.")
    if name == POI:
        raise InputError(f"The name {name!r} is taken by the signal. Give the parameter another.")


def _check_samples(given: Any, samples: Sequence[str], what: str, noun: str) -> None:
    for pattern in split_samples(given, samples):
        if not matching([pattern], samples):
            raise InputError(
                f"{what} is for {pattern!r}, which is no {noun}. "
                f"The {noun}s: {nearest(pattern, samples)}."
            )


def split_samples(given: Any, samples: Sequence[str]) -> list[str]:
    """The names and patterns in ``"top,W*"`` or ``("top", "W*")``. A sample's name stays whole."""
    if isinstance(given, str):
        return [given] if given in samples else [it.strip() for it in given.split(",")]
    if not (isinstance(given, tuple | list) and given and all(isinstance(it, str) for it in given)):
        raise InputError(f"{given!r} names no sample. Give a name, a pattern or a tuple of these.")
    return list(given)


def matching(patterns: Iterable[str], samples: Sequence[str]) -> list[str]:
    """The samples that have one of these names, or else match it as a pattern."""
    wanted = {
        sample
        for pattern in patterns
        for sample in samples
        if sample == pattern or (pattern not in samples and fnmatchcase(sample, pattern))
    }
    return [sample for sample in samples if sample in wanted]
