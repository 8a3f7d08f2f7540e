"""The paper's figures, in its order."""

import numpy as np
from matplotlib.figure import Figure
from scipy.stats import norm

import pyhf_mfc as mfc


def panels(rows=1, columns=1):
    """Return a figure, and its axes row by row."""
    figure = Figure(figsize=(7.5 * columns, 5 * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False).ravel()


def gaussian_limits():
    """Figure 1: the limits against a Gaussian measurement, for three methods."""
    figure, (ax,) = panels()
    x = np.r_[np.linspace(-3, 2.999, 121), np.linspace(3.001, 6, 31)]
    one_sided, central = norm.ppf([0.9, 0.95])
    limits = {
        "Flip-flop at 3σ": np.where(
            x < 3, [0 * x, x + one_sided], [x - central, x + central]
        ).T.clip(0)
    }
    for label, sigma in [("Feldman-Cousins", None), ("Modified, 3σ", 3)]:
        belt = mfc.gaussian(0, discovery_sigma=sigma).belt
        limits[label] = np.array(
            [belt.apply(value) if value < 5 else _limits_with_own_belt(value, sigma) for value in x]
        )
    styles = [("C2", "-", 1.5), ("C0", "-", 2.5), ("C1", "--", 2.5)]
    for (label, both), (colour, style, width) in zip(limits.items(), styles, strict=True):
        ax.plot(x, both, color=colour, linestyle=style, linewidth=width, label=[label, "_"])
    ax.set(xlabel="x - b", ylabel="Limits on s at 90 % CL", xlim=(-3, 6), ylim=(-0.05, 8))
    ax.legend()
    return figure


def _limits_with_own_belt(value, sigma):
    """For a measurement whose upper limit may lie beyond the belt that was built for x = 0."""
    result = mfc.gaussian(value, discovery_sigma=sigma)
    return result.lower, result.upper


def distributions(results):
    """Figure 2: the distribution of R' at two signals, with thresholds of 3σ and 4σ."""
    figure, axes = panels(2, 2)
    for ax, (s, sigma) in zip(axes, [(0, 3), (0, 4), (3, 3), (3, 4)], strict=True):
        mfc.plot.distribution(results[sigma], s, ax=ax)
    return figure


def envelope(result):
    """Figure 3: the envelope over the toys' curves."""
    figure, (ax,) = panels()
    mfc.plot.envelope(result, ax=ax)
    return figure


def spectrum(energies):
    """Figure 4: the line search's background, its two lines, and one data set."""
    figure, (ax,) = panels()
    edges, energy = np.geomspace(1, 100, 41), np.geomspace(1, 100, 400)
    density = np.histogram(energies, edges)[0] / np.diff(edges)
    ax.stairs(density, edges, color="0.3", label="One background-only data set")
    ax.plot(energy, 1000 / 0.99 / energy**2, label="Background, 1,000 events")
    for mass in (5, 60):
        line = norm(mass, mass / 5)
        shape = line.pdf(energy) / (line.cdf(100) - line.cdf(1))
        ax.plot(energy, 30 * shape, label=f"Line at {mass}, 30 events")
    ax.set(
        xscale="log",
        yscale="log",
        ylim=(0.03, 2e3),
        xlabel="E / E0",
        ylabel="Events per unit energy",
    )
    ax.legend()
    return figure


def constructions(results):
    """Figure 5: two observed curves in their belts."""
    figure, axes = panels(1, 2)
    for ax, (mass, result) in zip(axes, results.items(), strict=True):
        mfc.plot.belt(result, ax=ax).set_xlabel(f"s, for mass {mass}")
    return figure


def coverages(studies):
    """Figure 6: the coverage for each mass and threshold."""
    figure, axes = panels(2, 2)
    cases = [(mass, study) for mass, by_sigma in studies.items() for study in by_sigma.values()]
    for ax, (mass, study) in zip(axes, cases, strict=True):
        mfc.plot.coverage(study, methods=["modified", "fc", "fc_upper_only"], ax=ax)
        ax.set_xlabel(f"True s, for mass {mass}")
    return figure
