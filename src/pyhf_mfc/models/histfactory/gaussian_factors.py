"""pyhf models with any number of factors that have a Gaussian constraint.

pyhf has one such factor, ``lumi``. Two of that type would be added up, and not kept apart.
"""

from collections.abc import Mapping
from typing import Any

import pyhf


def model_with_gaussian_factors(
    spec: dict[str, Any], terms: Mapping[str, tuple[float, float]], **options: Any
) -> Any:
    """Return a pyhf model in which some normfactors, by name, have a measured value and an error.

    The model's ``spec`` does not show those. ``options`` go to ``pyhf.Model``.
    """
    builder, applier = pyhf.modifiers.histfactory_set["normfactor"]

    class Builder(builder):  # type: ignore[valid-type, misc]
        def finalize(self) -> Any:
            for name, (measured, error) in terms.items():
                (required,) = self.required_parsets[name]
                required.update(
                    paramset_type="constrained_by_normal", auxdata=(measured,), sigmas=(error,)
                )
            return super().finalize()

    modifiers = {**pyhf.modifiers.histfactory_set, "normfactor": (Builder, applier)}
    return pyhf.Model(spec, modifier_set=modifiers, validate=False, **options)
