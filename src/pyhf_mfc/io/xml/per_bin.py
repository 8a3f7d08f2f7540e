"""<StatError> and <ShapeSys>: a constrained factor for each bin, which samples may share.

In ROOT either may have a Gaussian or a Poisson constraint. In pyhf the type of modifier decides: a
``staterror`` is Gaussian and may be shared, and a ``shapesys`` is Poisson and may not. So the
modifier is chosen by the constraint, whichever element asked for it.
"""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from pyhf_mfc._util.arrays import Flags, Floats
from pyhf_mfc.io.messages import Notices
from pyhf_mfc.io.xml.lookup import XmlHistogram
from pyhf_mfc.io.xml.parameters import XmlParameter


class ScaledSample(NamedTuple):
    """One sample that the factors scale: its yields, and its modifier, yet to be filled in."""

    nominal: XmlHistogram
    modifier: dict[str, Any]


@dataclass
class BinFactors:
    """The factors of one <ShapeSys>, or of the <StatError> elements, in one channel."""

    parameter: XmlParameter
    is_poisson: bool
    members: list[ScaledSample] = field(default_factory=list)

    @property
    def total(self) -> Floats:
        """The summed yields of the samples."""
        return np.asarray(np.sum([it.nominal.values for it in self.members], axis=0))

    def set_sample_errors(self, errors: list[Floats], threshold: float) -> Flags:
        """Constrain the factors by the samples' errors in quadrature, as a <StatError> does.

        A factor whose relative error is under ``threshold`` is constant. Returns which those are.
        """
        total = self.total
        with np.errstate(divide="ignore", invalid="ignore"):
            relative = np.where(total > 0, np.linalg.norm(errors, axis=0) / total, 0.0)
        # ROOT keeps this ratio in a copy of the first histogram, so may round it to single
        # precision. That decides an error that lies on the threshold.
        if self.members[0].nominal.class_name.endswith("F"):
            relative = relative.astype(np.float32).astype(float)
        dropped = (relative > 0) & (relative < threshold)
        self._fill([np.where(dropped, 0.0, it) for it in errors], dropped | (relative == 0))
        return dropped

    def set_relative_errors(self, relative: Floats) -> None:
        """Constrain the factors by these relative errors, as a <ShapeSys> does."""
        # pyhf divides the samples' errors, in quadrature, by their total. So one sample has it all.
        errors = [np.zeros(len(relative)) for _ in self.members]
        errors[0] = np.maximum(relative, 0.0) * np.maximum(self.total, 0.0)
        self._fill(errors, relative <= 0)

    def note_constraint(self, notices: Notices) -> None:
        """Add a notice if the constraint is not of the type that ROOT uses."""
        if self.is_poisson and len(self.members) > 1 and not all(self.parameter.constant):
            sentence = (
                f"ROOT uses a Poisson constraint for {self.parameter.name!r}, but here it is "
                "Gaussian, because pyhf has no Poisson constraint that samples share. The two "
                'agree for small errors, or with ConstraintType="Gaussian".'
            )
            notices.add("input-changed", sentence, repr(self.parameter.name), key="not Poisson")

    def _fill(self, errors: list[Floats], constant: Flags) -> None:
        """Complete the modifiers and the parameter. pyhf fixes a factor that has no error."""
        kind = "shapesys" if self.is_poisson and len(self.members) == 1 else "staterror"
        for member, its_errors in zip(self.members, errors, strict=True):
            member.modifier.update(type=kind, data=its_errors.tolist())
        parameter = self.parameter
        parameter.values, parameter.constant = [1.0] * len(constant), constant.tolist()
        # This is pyhf's default range. ROOT ends it at 5σ, only to help its minimiser.
        parameter.bounds = (1e-10, 10.0)
        parameter.shape = self.members[0].nominal.histogram.contents.shape
