"""The envelope's tolerance, and the Monte Carlo errors: python -m validation.envelope DATA"""

import numpy as np

import pyhf_mfc as mfc
from tests.workspaces import count_with_efficiency, model_of
from validation.common import load, load_patch, patch_names
from validation.verdicts import each, run_sections, sized

FEW_TOYS, MANY_TOYS, SEEDS, PATCHES = sized((4000, 64_000, 30, 10), (500, 1000, 2, 1))
# The limit, and its value from independent code: with the paper's maximum over 2,000 to 10,000 toys
# and over 32 times as many, with a tolerance of 0.2, and without an envelope.
REFERENCE = {
    "efficiency 1.0": ("upper", 23.4, 23.4, 23.4, 23.4),
    "efficiency 1.2": ("upper", 22.6, 21.3, 24.7, 24.7),
    "efficiency 1.35": ("upper", 22.3, 22.1, 26.5, 26.5),
    "efficiency 1.5": ("upper", 23.8, 23.7, 28.4, 28.4),
    "high_counts": ("upper", 2.47, 2.40, 2.84, 2.84),
    "7 and 6 events": ("lower", 0.71, 0.50, 1.14, 1.14),
    "4 events on 3": ("upper", 4.59, 4.58, 5.63, 5.63),
    "4 events on 3 ± 1": ("upper", 4.77, 4.75, 5.89, 5.90),
    "atlas_sbottom_A": ("upper", 1.18, 1.16, 1.19, 1.19),
    "atlas_3l_erjr": ("upper", 2.46, 2.45, 2.49, 2.79),
    "atlas_1lbb C1N2_Wh_hbb_900_0": ("upper", 2.03, 1.65, 2.06, 2.06),
    "atlas_1lbb C1N2_Wh_hbb_450_50": ("upper", 0.363, 0.332, 0.402, 0.402),
    "atlas_stau DS_120_40_Staus": ("upper", 2.38, 2.37, 2.40, 2.53),
}
# The tiny size takes one row of each kind that ``inputs_of`` builds.
ROWS = sized(
    REFERENCE, ["efficiency 1.0", "7 and 6 events", "4 events on 3", "atlas_stau DS_120_40_Staus"]
)
# The references are good to this fraction.
TOLERANCE = 0.03
SCATTERED = [
    *("efficiency 1.35", "high_counts", "7 and 6 events"),
    *("atlas_sbottom_A", "atlas_1lbb C1N2_Wh_hbb_450_50"),
]
BAND = ("-2σ", "-1σ", "median", "+1σ", "+2σ")


def inputs_of(name, folder):
    """Return (data, model) for a row of REFERENCE."""
    first, *rest = name.split()
    if first == "efficiency":
        return count_with_efficiency(float(rest[0]))
    if first == "7":
        data, model = load("two_bin_low_count")
        return [7, 6, *data[2:]], model
    if first == "4":
        # The efficiency has a Gaussian error of 20 %.
        efficiency, rate = (
            {"name": label, "type": "staterror", "data": [error]}
            for label, error in [("e", 0.2), ("b", 1.0)]
        )
        model = model_of([1.0], [3.0], [rate] if "±" in rest else [], [efficiency])
        return [4, *model.config.auxdata], model
    return load_patch(folder, first, *rest) if rest else load(name, folder)


def quoted(result):
    """Each number that has a Monte Carlo error, with that error."""
    names = ("lower", "upper", "p0", "discovery_threshold")
    numbers = {it: (getattr(result, it), getattr(result, f"{it}_error")) for it in names}
    band = zip(result.expected_upper, result.expected_upper_error or [None] * 5, strict=True)
    numbers |= dict(zip(BAND, band, strict=True))
    return {name: pair for name, pair in numbers.items() if pair[1] is not None}


def check_convergence(checks, name, few, many):
    """The limits of two results must agree within their errors. Return the pulls."""
    pulls, of_few, of_many = [], quoted(few), quoted(many)
    for key in ("lower", "upper", "median"):
        if key in of_few and (error := np.hypot(of_few[key][1], of_many[key][1])):
            checks.agrees(f"{name}, {key}", of_few[key][0], of_many[key][0], error)
            pulls.append((of_few[key][0] - of_many[key][0]) / error)
    return pulls


def table(checks, folder):
    """The limits at each tolerance, and the default ones from 4,000 and from 64,000 toys"""
    for name in ROWS:
        side, *maxima, default, free = REFERENCE[name]
        inputs, results = inputs_of(name, folder), {}
        for seed, ntoys, tolerances in [(1, FEW_TOYS, (0.2, 0)), (2, MANY_TOYS, (0.2, 0, 1))]:
            options = {"ntoys": ntoys, "toys": mfc.throw_toys(*inputs, seed=seed, ntoys=ntoys)}
            for q in tolerances:
                results[ntoys, q] = mfc.interval(*inputs, envelope_tolerance=q, **options)
        limits = {key: getattr(result, side) for key, result in results.items()}
        # A maximum over toys has no value to be held to: it depends on which toys were thrown.
        ours = f"{limits[FEW_TOYS, 0]:.3g} and {limits[MANY_TOYS, 0]:.3g}"
        print(f"{name}: the maximum gives {ours}; the reference's gave {maxima}")
        checks.near("tolerance 0.2", limits[MANY_TOYS, 0.2], default, TOLERANCE * default)
        checks.near("envelope-free", limits[MANY_TOYS, 1], free, TOLERANCE * free)
        check_convergence(checks, "few toys", results[FEW_TOYS, 0.2], results[MANY_TOYS, 0.2])


def patches(checks, folder):
    """Ten patches of each archive: the limits from 4,000 toys against those from 64,000"""
    pulls = []
    for archive in ("atlas_stau", "atlas_1lbb"):
        names = patch_names(folder, archive)
        for place in np.linspace(0, len(names) - 1, PATCHES).round().astype(int):
            inputs = load_patch(folder, archive, names[place])
            few = mfc.interval(*inputs, seed=1, ntoys=FEW_TOYS)
            many = mfc.interval(*inputs, seed=2, ntoys=MANY_TOYS)
            pulls += check_convergence(checks, names[place], few, many)
    print(f"  {len(pulls)} pulls, with mean {np.mean(pulls):.2f} and width {np.std(pulls):.2f}")


def errors(checks, folder):
    """The scatter of each number over 30 seeds, as a multiple of its quoted error"""
    for name in each(SCATTERED):
        inputs = inputs_of(name, folder)
        results = [quoted(mfc.interval(*inputs, seed=seed)) for seed in range(SEEDS)]
        for key in results[0]:
            values, own_errors = np.transpose([it[key] for it in results])
            if error := np.sqrt(np.mean(own_errors**2)):
                ratio = values.std(ddof=1) / error
                detail = f"{ratio:.2f}; {values.mean():.4g} ± {error:.2g}"
                checks.holds(f"{name}, {key}", 0.7 <= ratio <= 1.3, detail)
            else:
                checks.holds(f"{name}, {key}, without an error", np.ptp(values) == 0)


if __name__ == "__main__":
    run_sections(__doc__, [table, patches, errors])
