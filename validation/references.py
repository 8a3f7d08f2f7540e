"""Recompute the tables in tests/data/reference by brute force: python -m validation.references

Nothing here uses pyhf_mfc, nor its folded statistic. The belts follow section 3 of
arXiv:1809.02024 to the letter. With R'(s) the signed likelihood ratio, at each signal s > 0:

1. R_FC is the 1 - α quantile of |R'|.
2. The envelope E is the largest R' of any outcome that is no discovery.
3. The upper edge is R+ = max(E, R_FC), and the lower edge R- leaves 1 - α between the two.
4. s is accepted if R- <= R' <= R+ for the data.

s = 0 is accepted if the data are no discovery. The interval is the hull of the accepted signals.
Plain Feldman-Cousins has no envelope, and its discoveries are the data with p0 <= α.
"""

import argparse
import csv
from functools import cache
from itertools import islice, product
from pathlib import Path

import numpy as np
from scipy.optimize import bisect, brentq
from scipy.special import ndtr, ndtri, xlogy
from scipy.stats import poisson as poisson_law

from validation.verdicts import Checks, sized

STORED = Path(__file__).resolve().parents[1] / "tests" / "data" / "reference"


def gaussian_ratio(x, s):
    """R'(s) of a measurement x with unit width, for s >= 0. It rises with x."""
    best = max(x, 0.0)
    return np.sign(best - s) * ((x - s) ** 2 - (x - best) ** 2)


def gaussian_below(ratio, s):
    """P(R'(s) <= ratio) when s > 0 is true, from the x at which R'(s) equals ``ratio``."""
    x = s + np.sign(ratio) * abs(ratio) ** 0.5 if ratio >= -(s**2) else (ratio + s**2) / (2 * s)
    return ndtr(x - s)


@cache
def gaussian_belt(s, cl, sigma):
    """Return R- and R+."""
    fc = brentq(lambda r: gaussian_below(r, s) - gaussian_below(-r, s) - cl, 0, 100)
    # The largest x that is no discovery is the threshold itself.
    if sigma is None or (high := gaussian_ratio(sigma, s)) <= fc:
        return -fc, fc
    low = brentq(lambda r: gaussian_below(high, s) - gaussian_below(r, s) - cl, -100, high)
    return low, high


def gaussian_interval(x, cl, sigma):
    """Scan s in steps of 0.01, and bisect the two steps in which the acceptance changes."""

    def accepts(s):
        if s == 0:
            return x <= (ndtri(cl) if sigma is None else sigma)
        low, high = gaussian_belt(s, cl, sigma)
        return low <= gaussian_ratio(x, s) <= high

    def change_after(step):
        return bisect(lambda s: accepts(s) - 0.5, signals[step], signals[step + 1], xtol=1e-8)

    signals = np.linspace(0, 10, 1001)
    first, last = np.flatnonzero([accepts(s) for s in signals])[[0, -1]]
    return change_after(first - 1) if first else 0.0, change_after(last)


def gaussian():
    """A unit Gaussian, by root finding"""
    yield "cl", "discovery_sigma", "value", "lower", "upper"
    values = (-2, -1, -0.5, 0, 0.5, 1, 1.7, 2.6, 2.99, 3.01, 4.01, 5.01)
    for cl, sigma, x in product((0.9, 0.95), (None, 3, 4, 5), values):
        yield cl, sigma or "none", x, *(f"{s:.4f}" for s in gaussian_interval(x, cl, sigma))


# No limit of the table is above 23, and no expected count above 35, so these ranges lose nothing.
SIGNALS, COUNTS = 0.002 * np.arange(12_501), np.arange(100)


def quantile(values, chance, level):
    """The smallest of ``values`` that has at least ``level`` of the probability at or below it."""
    order = np.argsort(values)
    return values[order][np.searchsorted(np.cumsum(chance[order]), level)]


@cache
def poisson_belt(background, cl, sigma):
    """Return whether each of SIGNALS (rows) accepts each of COUNTS (columns)."""
    p0 = poisson_law.sf(COUNTS - 1, background)
    # A count up to the background has a best fit of 0, which is no excess at all.
    is_discovery = (background < COUNTS) & (p0 <= (1 - cl if sigma is None else ndtr(-sigma)))
    best = np.maximum(COUNTS, background)
    accepted = [~is_discovery]
    means = background + SIGNALS[1:]
    for mean, chance in zip(means, poisson_law.pmf(COUNTS, means[:, None]), strict=True):
        ratio = np.sign(best - mean) * 2 * (mean - best + xlogy(COUNTS, best / mean))
        fc = quantile(np.abs(ratio), chance, cl)
        low, high = -fc, fc
        if sigma is not None and (envelope := ratio[~is_discovery].max()) > fc:
            # Take the counts from R+ downwards, until they hold 1 - α.
            high, under = envelope, ratio <= envelope
            low = -quantile(-ratio[under], chance[under], cl)
        accepted.append((low <= ratio) & (ratio <= high))
    return np.array(accepted)


def poisson():
    """A count over a known background, by enumeration"""
    yield "cl", "discovery_sigma", "background", "observed", "lower", "upper", "p0"
    for sigma, background, n in product((None, 3, 5), (0, 0.5, 3, 10), (0, 1, 3, 6, 10, 15)):
        lower, upper = SIGNALS[poisson_belt(background, 0.9, sigma)[:, n]][[0, -1]]
        p0 = poisson_law.sf(n - 1, background) if n > background else 1
        yield 0.9, sigma or "none", background, n, f"{lower:.3f}", f"{upper:.3f}", f"{p0:.4g}"


def root_tfeldmancousins():
    """Plain Feldman-Cousins for a count, by ROOT's TFeldmanCousins"""
    import ROOT

    yield "cl", "background", "observed", "lower", "upper"
    for cl, background, n in product(
        (0.6827, 0.9, 0.95), (0, 0.5, 1, 2, 3, 5, 10), (0, 1, 2, 3, 4, 6, 8, 10, 15, 20)
    ):
        calculator = ROOT.TFeldmanCousins(cl)
        upper = calculator.CalculateUpperLimit(n, background)
        yield cl, background, n, round(calculator.GetLowerLimit(), 3), round(upper, 3)


def compare(checks, rows, path):
    """Require each row to be that of the stored file, to every printed digit."""
    stored = list(csv.reader(path.read_text().splitlines()))
    different = [(new, old) for new, old in zip(rows, stored, strict=False) if new != old]
    for new, old in different:
        print(f"       computed {','.join(new)}, stored {','.join(old)}")
    detail = f"{len(rows) - 1} rows computed, {len(stored) - 1} stored, {len(different)} differ"
    checks.holds(path.name, rows == stored, detail)


def main():
    tables = {table.__name__: table for table in (gaussian, poisson, root_tfeldmancousins)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--only", nargs="+", choices=tables, default=list(tables))
    parser.add_argument("--write", type=Path, metavar="FOLDER", help="also write the tables there")
    arguments, checks = parser.parse_args(), Checks()
    for name in arguments.only:
        with checks.section(tables[name].__doc__):
            try:
                computed = islice(tables[name](), sized(None, 20))
                rows = [[str(cell) for cell in row] for row in computed]
            except ModuleNotFoundError as error:
                checks.skip(f"{error.name} is not installed")
                continue
            compare(checks, rows, STORED / f"{name}.csv")
        if arguments.write:
            arguments.write.mkdir(parents=True, exist_ok=True)
            text = "".join(",".join(row) + "\n" for row in rows)
            (arguments.write / f"{name}.csv").write_text(text)
    checks.finish()


if __name__ == "__main__":
    main()
