"""Variables, a weight and a cut, applied to the columns of a tree or table."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import awkward as ak
import numpy as np

from pyhf_mfc.arrays import Floats
from pyhf_mfc.errors import InputError
from pyhf_mfc.io.expressions import Expression, Values
from pyhf_mfc.io.trees import Chunk


@dataclass(frozen=True)
class Selection:
    """What to take from each event."""

    variables: tuple[Expression, ...]
    weight: Expression
    cut: Expression

    @classmethod
    def parse(cls, variables: Sequence[str], weight: str | None, cut: str | None) -> "Selection":
        """Without a weight or a cut, every event counts once."""
        weighting, cutting = (Expression("1" if it is None else it) for it in (weight, cut))
        return cls(tuple(map(Expression, variables)), weighting, cutting)

    @property
    def columns(self) -> list[str]:
        """The columns that must be read."""
        expressions = (*self.variables, self.weight, self.cut)
        return list(dict.fromkeys(name for it in expressions for name in it.columns))

    def apply(
        self, chunks: Iterable[Chunk], where: str, notices: list[str]
    ) -> Iterator[tuple[list[Floats], Floats]]:
        """The variables and weights of the entries that pass. Notices are added at the end."""
        dropped: Counter[str] = Counter()
        flattened = False
        for entries, columns in chunks:
            values = [it(columns) for it in (*self.variables, self.weight, self.cut)]
            if any(it.ndim == 2 for it in values):
                values, flattened = self._per_object(values, entries, where), True
            else:
                values = [np.broadcast_to(it, entries) for it in values]
            *variables, weights, cut = values
            dropped[self.cut.text] += int(np.isnan(cut).sum())
            keep = (cut != 0) & ~np.isnan(cut)
            for expression, variable in zip(self.variables, variables, strict=True):
                if expression.picks:
                    dropped[expression.text] += int(np.isnan(variable[keep]).sum())
                    keep &= ~np.isnan(variable)
            kept = [it[keep] for it in (*variables, weights)]
            for expression, its_values in zip((*self.variables, self.weight), kept, strict=True):
                if not np.isfinite(its_values).all():
                    raise InputError(
                        f"{expression.text!r} is NaN or infinite in entries of {where}. Mend "
                        f"them, or drop them with the cut 'isfinite({expression.text})'."
                    )
            yield kept[:-1], kept[-1]
        notices += [
            f"{count:,} entries of {where} were dropped, because {text!r} is undefined in them."
            for text, count in dropped.items()
            if count
        ]
        if flattened:
            notices.append(
                f"The variable is jagged in {where}, so every object counts as an independent "
                "event. An index, as in 'pt[0]', takes one for each event."
            )

    def _per_object(self, values: list[Values], entries: int, where: str) -> list[Values]:
        if all(it.ndim < 2 for it in values[:-2]):
            raise InputError(
                f"The cut or weight is jagged in {where}, but the variable has one value for each "
                "event. Reduce it, as in 'pt[0] > 30' or 'sum(pt > 30) > 0'."
            )
        arrays = [it if it.ndim == 2 else np.broadcast_to(it, entries) for it in values]
        try:
            return [ak.to_numpy(ak.flatten(it)) for it in ak.broadcast_arrays(*arrays)]
        except ValueError as error:
            raise InputError(
                f"The variable, weight and cut are lists of different lengths in {where}. "
                "Reduce those of other collections, as in 'pt[0] > 30' or 'sum(pt > 30) > 0'."
            ) from error
