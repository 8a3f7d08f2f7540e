"""CLs: python -m validation.cls DATA"""

import numpy as np
import pyhf

import pyhf_mfc as mfc
from pyhf_mfc.inference.cls.alone import ClsOfData
from pyhf_mfc.inference.options import Options
from validation.common import load
from validation.verdicts import binomial_error, each, run_sections, sized

# CLs+b, CLb, CLs and the median expected CLs from independent plain toys, good to 7 %.
REFERENCE = [
    ("two_bin", 1, (0.0238, 0.447, 0.0532, 0.0637)),
    ("two_bin_low_count", 3.5, (0.0448, 0.965, 0.0464, 0.0016)),
    ("atlas_sbottom_A", 1, (0.117, 0.354, 0.330, 0.405)),
    ("atlas_sbottom_A", 2, (0.0272, 0.336, 0.0808, 0.127)),
    ("atlas_displaced_leptons", 4, (0.111, 0.456, 0.243, 0.247)),
]
PYHF_TOYS = sized(4000, 10)
SEEDS = sized(30, 2)


def _value(data, model, mu, seed):
    return ClsOfData(data, model, Options(seed=seed)).value(float(mu))


def table(checks, folder):
    """Values with default options"""
    for name, mu, references in each(REFERENCE):
        tails = _value(*load(name, folder), mu, seed=1).tails
        ours = (tails.with_signal[0], tails.without[0], tails.cls[0], tails.cls[3])
        labels = ("CLs+b", "CLb", "CLs", "median")
        for label, value, reference in zip(labels, ours, references, strict=True):
            checks.near(f"{name} at {mu}, {label}", value, reference, 0.07 * reference)


def asymptotic(checks, folder):
    """pyhf's asymptotic CLs at our asymptotic 95 % limits, observed and median"""
    for name in each(
        ["two_bin", "two_bin_low_count", "atlas_displaced_leptons", "atlas_sbottom_A"]
    ):
        data, model = load(name, folder)
        cls = mfc.interval(data, model, method="asymptotic", cl=0.95).cls
        bounds = model.config.suggested_bounds()
        bounds[model.config.poi_index] = (0, 100)
        for column, limit in enumerate([cls["upper"], cls["expected_upper"][2]]):
            theirs = pyhf.infer.hypotest(
                limit, data, model, par_bounds=bounds, return_expected=True
            )
            checks.near(f"{name} at {limit:.4g}", float(theirs[column]), 0.05, 0.001)


def pyhf_toys(checks, folder):
    """The two tails against pyhf's own toys, on two_bin"""
    data, model = load("two_bin")
    mu, ours = 0.6, _value(data, model, 0.6, seed=1).tails
    np.random.seed(1)  # noqa: NPY002
    calculator = pyhf.infer.calculators.ToyCalculator(
        data, model, ntoys=PYHF_TOYS, track_progress=False
    )
    theirs = calculator.pvalues(calculator.teststatistic(mu), *calculator.distributions(mu))
    for label, tail, reference in zip(("CLs+b", "CLb"), ours, map(float, theirs), strict=False):
        # Our 10,000 toys are at least as precise as theirs.
        error = 2**0.5 * binomial_error(reference, PYHF_TOYS)
        checks.agrees(label, tail[0], reference, error)


def errors(checks, folder):
    """The scatter over 30 seeds, as a multiple of the quoted error"""
    data, model = load("two_bin")
    cases = {name: (*load(name, folder), mu) for name, mu, _ in REFERENCE[:4]}
    cases["two_bin, a deficit of 5σ"] = ([20, 18, *data[2:]], model, 0.2)
    for name, (data, model, mu) in each(cases.items()):
        values = [_value(data, model, mu, seed) for seed in range(SEEDS)]
        _check_scatter(checks, f"{name}, CLs", [(it.tails.cls[0], it.error) for it in values])
        limits = [mfc.interval(data, model, seed=seed, cl=0.95).cls for seed in range(SEEDS)]
        _check_scatter(
            checks, f"{name}, limit", [(it["upper"], it["upper_error"]) for it in limits]
        )
        band = np.array([it["expected_upper"] for it in limits])
        print("       the band scatters by", np.round(100 * band.std(0) / band.mean(0), 1), "%")


def _check_scatter(checks, what, pairs):
    values, quoted = np.transpose(pairs)
    error = np.sqrt(np.mean(quoted**2))
    ratio = np.std(values, ddof=1) / error
    checks.holds(
        what, 1 / 1.5 < ratio < 1.5, f"{ratio:.2f}; mean {values.mean():.4g} ± {error:.2g}"
    )


if __name__ == "__main__":
    run_sections(__doc__, [table, asymptotic, pyhf_toys, errors])
