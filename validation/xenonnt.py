"""Check read_alea against alea and XENONnT's limits: python -m validation.xenonnt DATA

The folder holds xenonnt_light_wimp and alea_example. The section "limits" draws
docs/images/xenonnt.png. The section "alea" needs alea-inference 0.3.5 with blueice 1.2.1.
"""

import csv
import tempfile
import time
from contextlib import chdir
from functools import partial

import numpy as np
from matplotlib.figure import Figure

import pyhf_mfc as mfc
from pyhf_mfc.construction.inversion import rough_upper_limits
from pyhf_mfc.inference.result.belt import solution_of
from pyhf_mfc.toys.storage.collection import pools_of
from validation.common import ROOT
from validation.verdicts import run_sections, sized

# At 3 GeV the limit changes fourfold for each σ of the band, so the median needs many toys.
MASSES, NTOYS = sized(([3, 6, 12], 80_000), ([3], 200))
NOMINAL_TOYS = sized(4000, 20)
# The cross section of the templates, which a rate multiplier of 1 stands for, in cm².
CROSS_SECTION = 1e-45
# The collaboration raises a limit to the background's 16 % quantile.
POWER_CONSTRAINT = 0.16
# The published numbers come from toys too, and are given without an error.
LIMIT_TOLERANCE, MEDIAN_TOLERANCE = 0.1, 0.2
BAND = [f"sensitivity_{it}_cm2" for it in ("m2sigma", "m1sigma", "median", "p1sigma", "p2sigma")]


def light_wimp(folder, wimp_mass):
    """Return the data and the model of arXiv:2409.17868 for one mass."""
    folder = folder / "xenonnt_light_wimp"
    events = {"SR0": folder / "sr0.csv", "SR1": folder / "sr1.csv"}
    return mfc.read_alea(folder / "model.yaml", events, {"wimp_mass": wimp_mass})


def alea(checks, folder):
    """ln L beside alea's, on its own toys and at random points"""
    try:
        from alea.models import BlueiceExtendedModel
    except ImportError:
        checks.skip("alea is not installed")
        return
    rng = np.random.default_rng(1)
    np.random.seed(1)  # noqa: NPY002  # alea draws from the global state.
    for name in "alea_example", "xenonnt_light_wimp":
        path = (folder / name / "model.yaml").resolve()
        # blueice writes its cache into the working directory.
        with tempfile.TemporaryDirectory() as scratch, chdir(scratch):
            theirs = BlueiceExtendedModel.from_config(str(path), template_path=str(path.parent))
        differences = []
        for _ in range(5):
            theirs.data = toy = theirs.generate_data()
            data, model = mfc.read_alea(path, toy)
            low, high = np.transpose(model.traits.bounds)
            points = rng.uniform(low, np.minimum(high, 2), (10, len(low)))
            points[0, model.parameters.index(model.poi)] = 0
            expected = [theirs.ll(**dict(zip(model.parameters, it, strict=True))) for it in points]
            differences += list(model.log_density([data], points)[0] - expected)
        checks.at_most(f"{name}, the largest of 50 differences", np.abs(differences).max(), 1e-4)


def both_intervals(folder, mass, toys):
    """Return the modified interval, plain Feldman-Cousins', and its median at nominal values."""
    start, (data, model) = time.perf_counter(), light_wimp(folder, mass)
    options = {"power_constraint": POWER_CONSTRAINT, "ntoys": NTOYS, "seed": 1}
    interval = partial(mfc.interval, data, model, toys=toys, **options)
    modified, plain = interval(), interval(discovery_sigma=None)
    print(f"{mass} GeV, {time.perf_counter() - start:.0f} s\n{modified}\n{plain}", flush=True)
    return modified, plain, nominal_median(model, plain, toys)


def nominal_point(model, s):
    """The parameters of the YAML file: the two yields are 0, and all others factors of 1."""
    values = {model.poi: s, "t_ly": 0.0, "t_qy": 0.0}
    return np.array([values.get(name, 1.0) for name in model.parameters])


def nominal_median(model, result, toys):
    """The median limit in a result's belt, of background-only toys at the nominal values.

    alea throws the toys for a sensitivity there. A result's own band has the fitted values.
    """
    grid, solution = pools_of(mfc.load_toys(toys)).grid, solution_of(result.belt)
    datasets = model.sample(np.random.default_rng(1), nominal_point(model, 0.0), NOMINAL_TOYS)
    fits = model.profile(datasets, grid.knots, grid.poi_range)
    curves = grid.curves(*(part[~fits.failed] for part in fits[:3]))
    return float(np.median(rough_upper_limits(solution.ensembles, solution.rule, curves)))


def fitted_signal_share(folder, mass):
    """The signal's events at the fit without signal, as a share of those at the nominal values."""
    data, model = light_wimp(folder, mass)
    unit = np.equal(model.parameters, model.poi)

    def signal_events(point):
        with_signal, without = (model.asimov(it)["counts"] for it in (point + unit, point))
        return np.concatenate(with_signal).sum() - np.concatenate(without).sum()

    return signal_events(model.fit(data, (0, 0), None)) / signal_events(nominal_point(model, 0.0))


def published_rows(folder):
    with (folder / "xenonnt_light_wimp" / "published_limits.csv").open() as file:
        return {float(row["dm_mass_gev"]): row for row in csv.DictReader(file)}


def nominal(checks, folder):
    """The published limits, with the belt's edge from plain toys at the nominal values"""
    for mass in MASSES:
        data, model = light_wimp(folder, mass)
        theirs = (
            float(published_rows(folder)[mass]["unconstrained_upper_limit_cm2"]) / CROSS_SECTION
        )
        signals, rng, depths = theirs * np.array([0.7, 1, 1.4]), np.random.default_rng(1), []
        for s in signals:
            toys = model.sample(rng, nominal_point(model, s), NOMINAL_TOYS)
            # The smaller signals let each fit start near its minimum.
            fits = model.profile(toys, s * np.array([0, 0.2, 0.5, 1]), (0.0, np.inf))
            edge = np.quantile(fits.ratio[~fits.failed, -1], 0.9)
            depths.append(abs(mfc.signed_ratio(s, data, model)) - edge)
        ours = np.interp(0, depths, signals)
        checks.near(
            f"{mass} GeV, without the power constraint", ours, theirs, LIMIT_TOLERANCE * theirs
        )


def limits(checks, folder):
    """XENONnT's published limits, from plain Feldman-Cousins with a power constraint"""
    rows = published_rows(folder)
    published = {key: np.array([float(rows[mass][key]) for mass in MASSES]) for key in rows[3]}
    plain, modified = [], []
    for mass in MASSES:
        with tempfile.TemporaryDirectory() as scratch:
            *pair, median = both_intervals(folder, mass, f"{scratch}/toys.npz")
        modified.append(pair[0])
        plain.append(pair[1])
        # The band is for the fitted yields, and the published one for the nominal yields.
        own_median, share = plain[-1].expected_upper[2], fitted_signal_share(folder, mass)
        excess = own_median * CROSS_SECTION / float(rows[mass][BAND[2]]) - 1
        print(f"  The band's median is off by {excess:+.0%}, with {share:.0%} of the signal")
        for what, ours, key, tolerance in [
            ("limit", plain[-1].upper, "upper_limit_cm2", LIMIT_TOLERANCE),
            (
                "limit without the power constraint",
                plain[-1].upper_unconstrained,
                "unconstrained_upper_limit_cm2",
                LIMIT_TOLERANCE,
            ),
            ("median, scaled to the nominal signal", own_median * share, BAND[2], MEDIAN_TOLERANCE),
            ("median at the nominal values", median, BAND[2], MEDIAN_TOLERANCE),
        ]:
            theirs = float(rows[mass][key])
            checks.near(f"{mass} GeV, {what}", ours * CROSS_SECTION, theirs, tolerance * theirs)
    images = sized(ROOT / "docs" / "images", folder)
    draw(published, plain, modified).savefig(images / "xenonnt.png", dpi=100)


def draw(published, plain, modified):
    """Draw the limits over the published band, and below that as ratios to the published ones."""
    figure = Figure(figsize=(6.4, 6), layout="constrained")
    ax, ratio = figure.subplots(2, sharex=True, height_ratios=[3, 1.2])
    for outer, colour, label in (0, "gold", "±2σ"), (1, "limegreen", "±1σ"):
        band = published[BAND[outer]], published[BAND[-1 - outer]]
        ax.fill_between(MASSES, *band, color=colour, lw=0, label=f"XENONnT, expected {label}")
    ax.plot(MASSES, published[BAND[2]], "k--", lw=1, label="XENONnT, median")
    ax.plot(MASSES, limit := published["upper_limit_cm2"], "k", label="XENONnT, limit")
    ratio.axhspan(1 - LIMIT_TOLERANCE, 1 + LIMIT_TOLERANCE, color="0.92")
    ratio.axhline(1, color="k", lw=1)
    for results, offset, style, label in [
        (plain, 0.98, "C0o", "pyhf-mfc, plain FC"),
        (modified, 1.02, "C3s", "pyhf-mfc, modified at 3σ"),
    ]:
        upper, error = CROSS_SECTION * np.array([(it.upper, it.upper_error) for it in results]).T
        ax.plot(MASSES, upper, style, ms=10 if results is plain else 4, label=label)
        ratio.errorbar(offset * np.array(MASSES), upper / limit, error / limit, fmt=style, ms=4)
    ax.set(xscale="log", yscale="log", ylabel="Cross section at 90 % CL [cm²]")
    ax.legend(frameon=False)
    ratio.set(xlabel="WIMP mass [GeV]", ylabel="Over published")
    ratio.set_xticks(MASSES, map(str, MASSES))
    ratio.set_xticks([], minor=True)
    return figure


if __name__ == "__main__":
    run_sections(__doc__, [alea, limits, nominal])
