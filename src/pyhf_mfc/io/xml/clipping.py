"""Finding the samples that ROOT would clip at zero.

Where its <HistoSys> elements make a sample's yield negative, ROOT uses zero. A pyhf workspace
cannot ask for that, so without ``--clip-sample-data 0`` the two models differ once a fit pulls the
systematics far enough.
"""

import numpy as np

from pyhf_mfc._util.arrays import Floats
from pyhf_mfc.io.messages import Notices

# The pulls that are tried, in σ, and their wording. ROOT lets no systematic go beyond the last.
_PULLS = {1.0: "within 1σ", 5.0: "between 1σ and 5σ"}
# Inside ±1σ the interpolation is a polynomial. It dips below the straight lines to the variations
# by up to 14.1 % of (up + down) / 2 - nominal, so even an upward variation can lower a yield.
_LARGEST_DIP = 0.141


def note_clipping(
    sample: str, nominal: Floats, variations: list[dict[str, list[float]]], notices: Notices
) -> None:
    """Add a notice if the data of a sample's histosys can make one of its yields negative."""
    shifts = np.array([[it["lo_data"], it["hi_data"]] for it in variations]) - nominal
    dips = _LARGEST_DIP * np.maximum(shifts.mean(axis=1), 0.0).sum(axis=0)
    # Pulls of α_i lower the yield by the sum of α_i × fall_i. For a given sum of α_i², that is
    # largest if each α_i is in proportion to its fall, so the falls add in quadrature.
    fall = np.linalg.norm(np.minimum(shifts.min(axis=1), 0.0), axis=0)
    for pull, when in _PULLS.items():
        if (nominal < dips + pull * fall).any():
            sentence = (
                f"A <HistoSys> can make a yield negative {when} in sample {sample!r}. ROOT clips "
                "such a sample at zero, but here only a bin's total is kept from being negative. "
                "The results differ if a fit goes there; --clip-sample-data 0 does as ROOT does, "
                "and wider bins avoid it."
            )
            notices.add("input-changed", sentence, repr(sample), key=("clipping", pull))
            return
