"""Seconds for one toy's statistic (sampling and two fits, one core), in each tool.

python -m benchmarks.peers TOOL WORKSPACE DATA prints one. Each runs in a process of its own,
because ROOT and numba bring different copies of LLVM, and pyhf's backend is global.
"""

import json
import sys
import time
from pathlib import Path

import numpy as np

from validation.verdicts import each, sized

TWO_BIN = Path(__file__).resolve().parents[1] / "tests/data/reference/two_bin.json"


def best_time(work, toys, repeats=3):
    """The least of a few runs, for the tool and its peers alike: other load only adds time."""
    times = []
    for _ in each(range(repeats)):
        start = time.perf_counter()
        work()
        times.append((time.perf_counter() - start) / toys)
    return min(times)


def ours(name, folder):
    """This package, through signed_ratio on a batch of toys."""
    import pyhf_mfc as mfc
    from pyhf_mfc.models.histfactory.adapter import adapt
    from validation.common import load

    data, pdf = load(name, folder)
    model, count = adapt(pdf), 50_000 if name == "two_bin" else 3000
    point = model.fit(data, (1.0, 1.0), None)

    def work():
        mfc.signed_ratio(1.0, model.sample(np.random.default_rng(1), point, count), pdf)

    return best_time(work, count)


def with_pyhf(backend, name, folder):
    """pyhf's qmu_tilde, one toy after another, without the time that JAX takes to compile."""
    import pyhf

    from pyhf_mfc.models.histfactory.adapter import adapt
    from validation.common import load

    data, pdf = load(name, folder)
    model, config = adapt(pdf), pdf.config
    count = sized(200 if name == "two_bin" else 20 if backend == "jax" else 5, 1)
    toys = model.sample(np.random.default_rng(1), model.fit(data, (1.0, 1.0), None), count)
    pyhf.set_backend(backend)
    arguments = (pdf, config.suggested_init(), config.suggested_bounds(), config.suggested_fixed())

    def work(toys=toys):
        for toy in toys:
            pyhf.infer.test_statistics.qmu_tilde(1.0, pyhf.tensorlib.astensor(toy), *arguments)

    if backend == "jax":
        work(toys[:1])
    return best_time(work, count, repeats=2)


def with_nextstat(*_):
    """NextStat's toy hypotest, on the two-bin workspace."""
    import nextstat

    nextstat.set_threads(1)
    model, count = nextstat.from_pyhf(TWO_BIN.read_text()), 5000
    # It throws that many toys under each of two hypotheses.
    return best_time(lambda: nextstat.hypotest_toys(1.0, model, n_toys=count, seed=1), 2 * count)


def with_roostats(*_):
    """RooStats' FrequentistCalculator, on the two-bin workspace written out in RooFit."""
    import ROOT

    ROOT.RooMsgService.instance().setGlobalKillBelow(ROOT.RooFit.ERROR)
    spec, space = json.loads(TWO_BIN.read_text()), ROOT.RooWorkspace()
    signal, background = spec["channels"][0]["samples"]
    columns = signal["data"], background["data"], background["modifiers"][0]["data"]
    space.factory("mu[1,0,10]")
    for k, (s, b, error, n) in enumerate(
        zip(*columns, spec["observations"][0]["data"], strict=True)
    ):
        tau = (b / error) ** 2
        space.factory(
            f"Poisson::bin{k}(n{k}[{n},0,500],expr::nu{k}('mu*{s}+g{k}*{b}',mu,g{k}[1,1e-10,10]))"
        )
        space.factory(f"Poisson::aux{k}(a{k}[{tau},0,2000],prod::t{k}(g{k},{tau}),1)")
    space.factory("PROD::model(bin0,bin1,aux0,aux1)")
    config = ROOT.RooStats.ModelConfig("signal", space)
    config.SetPdf("model")
    config.SetObservables("n0,n1")
    config.SetGlobalObservables("a0,a1")
    config.SetNuisanceParameters("g0,g1")
    config.SetParametersOfInterest("mu")
    config.SetSnapshot(config.GetParametersOfInterest())
    data = ROOT.RooDataSet("data", "", config.GetObservables())
    data.add(config.GetObservables())
    calculator, count = ROOT.RooStats.FrequentistCalculator(data, config, config), 500
    statistic = ROOT.RooStats.ProfileLikelihoodTestStat(config.GetPdf())
    calculator.GetTestStatSampler().SetTestStatistic(statistic)
    calculator.GetTestStatSampler().SetNEventsPerToy(1)
    calculator.SetToys(count, 0)
    return best_time(calculator.GetHypoTest, count)


TOOLS = {
    "pyhf-mfc": ours,
    "pyhf-numpy": lambda *arguments: with_pyhf("numpy", *arguments),
    "pyhf-jax": lambda *arguments: with_pyhf("jax", *arguments),
    "nextstat": with_nextstat,
    "roostats": with_roostats,
}

if __name__ == "__main__":
    try:
        print(TOOLS[sys.argv[1]](sys.argv[2], Path(sys.argv[3])))
    except ModuleNotFoundError as error:
        # Only a peer may be missing. A module of ours that has moved must not pass for one.
        if error.name.startswith(("pyhf_mfc", "validation")):
            raise
        print("nan")
