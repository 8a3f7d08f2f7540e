"""Write the files that docs/tutorial.md uses: a search for a heavy resonance, all invented.

Run `python examples/make_resonance.py`. The files go to the current folder.
"""

import numpy as np
import uproot
from scipy.special import ndtr

EDGES = np.arange(400.0, 2001.0, 200.0)
CENTRES = (EDGES[1:] + EDGES[:-1]) / 2
# In fb, by the mass in GeV. Each fb gives this many selected events.
CROSS_SECTIONS = {600: 70.0, 800: 30.0, 1000: 13.0, 1200: 6.0, 1400: 2.8, 1600: 1.3, 1800: 0.6}
EVENTS_PER_FB = 5.0


def histogram(contents, weight):
    """A TH1D with Sumw2, as if it had been filled with events of this weight."""
    contents = np.r_[0.0, contents, 0.0]
    axis = uproot.writing.identify.to_TAxis("xaxis", "m [GeV]", len(CENTRES), *EDGES[[0, -1]])
    sums = contents.sum() / weight, contents.sum(), weight * contents.sum(), 0.0, 0.0
    return uproot.writing.identify.to_TH1x(None, "", contents, *sums, weight * contents, axis)


def falling(events, slope):
    shape = np.exp(-CENTRES / slope)
    return events * shape / shape.sum()


def peak(mass):
    return EVENTS_PER_FB * CROSS_SECTIONS[mass] * np.diff(ndtr((EDGES - mass) / (0.09 * mass)))


regions = {
    "SR": {"top": falling(60, 220), "diboson": falling(40, 400)},
    "CR": {"top": falling(400, 220), "diboson": falling(10, 400)},
}
counts = {"SR": [55, 24, 19, 13, 3, 1, 1, 0], "CR": [281, 106, 49, 17, 9, 2, 1, 0]}

with uproot.recreate("search.root") as file:
    for region, backgrounds in regions.items():
        file[f"{region}/data"] = histogram(counts[region], 1.0)
        for name, events in backgrounds.items():
            file[f"{region}/{name}"] = histogram(events, 0.01)
            for side, sign in [("Down", -1), ("Up", 1)]:
                tilt = 1 + sign * CENTRES / 15_000
                file[f"{region}/{name}_jes{side}"] = histogram(events * tilt, 0.01)
    # Both other generators give a harder spectrum, which makes this uncertainty one-sided.
    for side, slope in [("Down", 560), ("Up", 600)]:
        file[f"SR/diboson_generator{side}"] = histogram(falling(40, slope), 0.01)
    for mass in CROSS_SECTIONS:
        file[f"SR/signal_{mass}"] = histogram(peak(mass), peak(mass).sum() / 10_000)

rows = [(f"m{mass}", f"{fb:g}", f"{0.1 * fb:.3g}") for mass, fb in CROSS_SECTIONS.items()]
np.savetxt("theory.csv", rows, "%s", ",", header="name,cross section,error", comments="")
