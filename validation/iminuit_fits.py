"""from_minuit against models written by hand: python -m validation.iminuit_fits DATA

The fits are of the kinds and sizes in iminuit's tutorial on cost functions: a Gaussian peak of 1000
events on an exponential, both truncated to [0, 2]; their product in two dimensions; and a parabola.
Each model by hand has its own formula and its own sampler, and uses none of iminuit's costs.
DATA is not read.
"""

import time
from dataclasses import replace
from functools import cache

import numpy as np
from iminuit import Minuit, cost
from scipy.special import ndtr, ndtri, xlogy

import pyhf_mfc as mfc
from validation.verdicts import TINY, each, run_sections, sized

NTOYS = sized(300, 100)
# Fits of the same likelihood agree to this in R'.
SAME_RATIO = 2e-3
EDGES, HEIGHTS = np.linspace(0, 2, 21), np.linspace(0, 8, 6)
CENTRES, WIDTH = (EDGES[1:] + EDGES[:-1]) / 2, 0.1
SHAPE = {"mu": 1.0, "sigma": 0.12, "tau": 1.2}
LIMITS = {"z": (0, 1), "mu": (0, 2), "sigma": (0.01, None), "tau": (0.01, None)}
LIMITS |= dict.fromkeys(["s", "b", "n"], (0, None))


def bell(x, mu, sigma):
    return np.exp(-0.5 * ((x - mu) / sigma) ** 2) / (sigma * np.sqrt(2 * np.pi))


def density(x, s, b, mu, sigma, tau):
    peak = bell(x, mu, sigma) / (ndtr((2 - mu) / sigma) - ndtr(-mu / sigma))
    return s * peak - b * np.exp(-x / tau) / (tau * np.expm1(-2 / tau))


def below(x, s, b, mu, sigma, tau):
    start = ndtr(-mu / sigma)
    peak = (ndtr((x - mu) / sigma) - start) / (ndtr((2 - mu) / sigma) - start)
    return s * peak + b * np.expm1(-x / tau) / np.expm1(-2 / tau)


def pdf(x, z, mu, sigma, tau):
    return density(x, z, 1 - z, mu, sigma, tau)


def cdf(x, z, mu, sigma, tau):
    return below(x, z, 1 - z, mu, sigma, tau)


def draw_events(rng, signal, background, mu, sigma, tau):
    """Invert each shape's distribution function."""
    peak = mu + sigma * ndtri(rng.uniform(ndtr(-mu / sigma), ndtr((2 - mu) / sigma), signal))
    return np.r_[peak, -tau * np.log1p(rng.random(background) * np.expm1(-2 / tau))]


RNG = np.random.default_rng(7)
EVENTS = draw_events(RNG, 1000, 865, 1.0, 0.1, 1.0)
COUNTS, TOTAL = np.histogram(EVENTS, EDGES)[0], len(EVENTS)
PAIRS = np.array([RNG.normal(1, 0.1, 1000), RNG.exponential(1, 1000)])
YIELDS = {"s": 0.4 * TOTAL, "b": 0.6 * TOTAL, **SHAPE}
FRACTION = {"z": 0.4, **SHAPE}


def fitted(function, start, fixed=()):
    minuit = Minuit(function, **start)
    for name in start.keys() & LIMITS.keys():
        minuit.limits[name] = LIMITS[name]
    for name in fixed:
        minuit.fixed[name] = True
    return minuit.migrad()


class ByHand:
    """A model from ``deviance(data, *parameters)`` and ``draw(rng, *parameters)``."""

    def __init__(self, data, deviance, draw, start, fixed=()):
        self.data = data
        self.model = mfc.MinuitModel(
            lambda data: lambda *values: deviance(data, *values),
            lambda rng, params: draw(rng, *params.values()),
            next(iter(start)),
            start,
            {name: LIMITS[name] for name in start.keys() & LIMITS.keys()},
            fixed=fixed,
        )
        # The sampler check would take most of the time. That of from_minuit's model is kept.
        self.model.traits = replace(self.model.traits, exact_sampler=True)
        self.interval = cache(lambda: interval(self.data, self.model, 2))


def interval(data, model, seed):
    return mfc.interval(data, model, seed=seed, ntoys=NTOYS, jobs=1)


def compare(checks, title, minuit, by_hand, ranges=None, *, with_toys=not TINY):
    poi, start = by_hand.model.poi, time.process_time()
    data, model = mfc.from_minuit(minuit, poi, ranges)
    signals = minuit.values[poi] + minuit.errors[poi] * np.array([-2, 2])
    for s in signals:
        ours = mfc.signed_ratio(s, data, model)
        theirs = mfc.signed_ratio(s, by_hand.data, by_hand.model)
        checks.near(f"{title}, R'({s:.4g})", ours, theirs, SAME_RATIO)
    if with_toys:
        ours = interval(data, model, 1)
        print(f"       {time.process_time() - start:.0f} processor seconds; {ours.warning_codes}")
        for limit in ("lower", "upper"):
            found = [getattr(it, limit) for it in (ours, by_hand.interval())]
            errors = [getattr(it, f"{limit}_error") for it in (ours, by_hand.interval())]
            checks.agrees(f"{title}, {limit} limit", *found, np.hypot(*errors))


def refused(checks, title, minuit, poi, words):
    try:
        mfc.from_minuit(minuit, poi)
    except mfc.InputError as error:
        checks.holds(f"{title} is refused", words in str(error), str(error))
    else:
        checks.holds(f"{title} is refused", False)


def poisson_counts(counts, rates, start, fixed=()):
    def deviance(data, *values):
        expected = rates(*values)
        return 2 * np.sum(expected - xlogy(data, expected))

    return ByHand(counts, deviance, lambda rng, *it: rng.poisson(rates(*it)), start, fixed)


def extended_binned(checks, _):
    """ExtendedBinnedNLL"""

    def rates(*values):
        return np.diff(below(EDGES, *values))

    nll = cost.ExtendedBinnedNLL(COUNTS, EDGES, below)
    compare(checks, "all free", fitted(nll, YIELDS), poisson_counts(COUNTS, rates, YIELDS))
    nll.mask = np.abs(CENTRES - 1) > 0.5
    minuit = fitted(nll, YIELDS | {"s": 0}, ["s", "mu", "sigma"])
    refused(checks, "the sidebands without signal", minuit, "s", "is fixed")
    nll.mask, start = None, YIELDS | {"b": minuit.values["b"]}
    by_hand = poisson_counts(COUNTS, rates, start, ["b"])
    compare(checks, "b fixed from the sidebands", fitted(nll, start, ["b"]), by_hand)


def binned(checks, _):
    """BinnedNLL"""

    def multinomial(shares):
        def draw(rng, *values):
            return rng.multinomial(TOTAL, shares(*values) / shares(*values).sum())

        return ByHand(COUNTS, lambda n, *it: -2 * xlogy(n, shares(*it)).sum(), draw, FRACTION)

    def summed(x, z, mu, sigma, tau):
        return np.r_[0, np.cumsum(WIDTH * pdf(CENTRES, z, mu, sigma, tau))]

    exact = multinomial(lambda *it: np.diff(cdf(EDGES, *it)))
    rough = multinomial(lambda *it: WIDTH * pdf(CENTRES, *it))
    for title, function, use_pdf, by_hand in each(
        [
            ("a cdf", cdf, "", exact),
            ("a cdf from the centres", summed, "", rough),
            ('use_pdf="approximate"', pdf, "approximate", rough),
            ('use_pdf="numerical"', pdf, "numerical", exact),
        ]
    ):
        minuit = fitted(cost.BinnedNLL(COUNTS, EDGES, function, use_pdf=use_pdf), FRACTION)
        # Integrating each bin takes a hundred times as long, for the same likelihood and sampler.
        compare(checks, title, minuit, by_hand, with_toys=use_pdf != "numerical" and not TINY)


def extended_unbinned(checks, _):
    """ExtendedUnbinnedNLL"""

    def scaled_pdf(x, s, b, mu, sigma, tau):
        return s + b, density(x, s, b, mu, sigma, tau)

    by_hand = ByHand(
        EVENTS,
        lambda x, s, b, *shape: 2 * (s + b - np.log(density(x, s, b, *shape)).sum()),
        lambda rng, s, b, *shape: draw_events(rng, *rng.poisson([s, b]), *shape),
        YIELDS,
    )
    minuit = fitted(cost.ExtendedUnbinnedNLL(EVENTS, scaled_pdf), YIELDS)
    compare(checks, "all free", minuit, by_hand, [(0, 2)])


def unbinned(checks, _):
    """UnbinnedNLL"""

    def draw(rng, z, *shape):
        signal = rng.binomial(TOTAL, z)
        return draw_events(rng, signal, TOTAL - signal, *shape)

    def gradient(x, *values):
        steps = 1e-6 * np.eye(len(values))
        return np.array([pdf(x, *(values + it)) - pdf(x, *(values - it)) for it in steps]) / 2e-6

    by_hand = ByHand(EVENTS, lambda x, *it: -2 * np.log(pdf(x, *it)).sum(), draw, FRACTION)
    for title, grad in each([("a pdf", None), ("with its gradient", gradient)]):
        minuit = fitted(cost.UnbinnedNLL(EVENTS, pdf, grad=grad), FRACTION)
        compare(checks, title, minuit, by_hand, [(0, 2)])


def two_dimensions(checks, _):
    """The number of events in two dimensions"""

    def corner(xy, n, mu, sigma, tau):
        return -n * ndtr((xy[0] - mu) / sigma) * np.expm1(-xy[1] / tau)

    def rates(n, mu, sigma, tau):
        return -n * np.outer(np.diff(ndtr((EDGES - mu) / sigma)), np.diff(np.exp(-HEIGHTS / tau)))

    def log_density(xy, n, mu, sigma, tau):
        pulls = (xy[0] - mu) / sigma
        return n, np.log(n / (tau * sigma * np.sqrt(2 * np.pi))) - pulls**2 / 2 - xy[1] / tau

    def deviance(xy, n, mu, sigma, tau):
        return 2 * (n - np.log(n * bell(xy[0], mu, sigma) * np.exp(-xy[1] / tau) / tau).sum())

    def draw(rng, n, mu, sigma, tau):
        size = rng.poisson(n)
        return np.array([rng.normal(mu, sigma, size), rng.exponential(tau, size)])

    start, counts = {"n": 900, **SHAPE}, np.histogram2d(*PAIRS, (EDGES, HEIGHTS))[0]
    minuit = fitted(cost.ExtendedBinnedNLL(counts, (EDGES, HEIGHTS), corner), start)
    compare(checks, "binned", minuit, poisson_counts(counts, rates, start))
    minuit = fitted(cost.ExtendedUnbinnedNLL(PAIRS, log_density, log=True), start)
    by_hand, ranges = ByHand(PAIRS, deviance, draw, start), [[(0, 2), (0, 20)]]
    compare(checks, "unbinned, log=True", minuit, by_hand, ranges)


def least_squares(checks, _):
    """LeastSquares, for the curvature of a parabola"""

    def parabola(x, c, a):
        return a + c * x**2

    x, start = np.linspace(0, 1, 20), {"c": 1.0, "a": 0.0}
    errors, used = 0.1 + 0.3 * x**3, np.arange(20) != 3
    y = np.where(used, np.random.default_rng(8).normal(parabola(x, 2, 1), errors), 3.0)
    by_hand = ByHand(
        y,
        lambda y, *it: np.sum(((y - parabola(x, *it)) / errors)[used] ** 2),
        lambda rng, *it: rng.normal(parabola(x, *it), errors),
        start,
    )
    chi2 = cost.LeastSquares(x, y, errors, parabola, loss="soft_l1")
    refused(checks, "a robust loss", fitted(chi2, start), "c", "robust loss")
    chi2.loss, chi2.mask = "linear", used
    compare(checks, "the outlier masked", fitted(chi2, start), by_hand, with_toys=True)


if __name__ == "__main__":
    sections = extended_binned, binned, extended_unbinned, unbinned, two_dimensions, least_squares
    run_sections(__doc__, sections)
