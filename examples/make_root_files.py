"""Write the files that docs/root.md uses: a peak at 125 GeV over two falling backgrounds.

Run `python examples/make_root_files.py`. The files go to the current folder, and are invented.
"""

import numpy as np
import uproot

LOW, HIGH = 100.0, 160.0
rng = np.random.default_rng(1)


def peak(size):
    return rng.normal(125, 2, size)


def falling(slope):
    """A sampler of an exponential spectrum that ends at HIGH."""
    share = 1 - np.exp(-(HIGH - LOW) / slope)
    return lambda size: LOW - slope * np.log(1 - share * rng.random(size))


def events(masses):
    return {"mass": masses, "pt": rng.exponential(40, len(masses))}


def simulate(sampler, expected, size=20_000):
    """Weighted events whose weights add up to the expected yield."""
    weights = rng.uniform(0.5, 1.5, size)
    return {**events(sampler(size)), "weight": weights * expected / weights.sum()}


def histogram(sample, bins, shift=0.0):
    """A TH1D with Sumw2. With hist installed, `file[name] = a_hist` does all of this."""
    edges = np.r_[-np.inf, np.linspace(LOW, HIGH, bins + 1), np.inf]
    masses = sample["mass"] + shift
    weights = sample.get("weight", np.ones(len(masses)))
    return uproot.writing.identify.to_TH1x(
        fName=None,
        fTitle="",
        data=np.histogram(masses, edges, weights=weights)[0],
        fEntries=len(masses),
        fTsumw=weights.sum(),
        fTsumw2=weights @ weights,
        fTsumwx=weights @ masses,
        fTsumwx2=weights @ masses**2,
        fSumw2=np.histogram(masses, edges, weights=weights**2)[0],
        fXaxis=uproot.writing.identify.to_TAxis("xaxis", "mass [GeV]", bins, LOW, HIGH),
    )


processes = {"signal": (peak, 10), "continuum": (falling(30), 150), "fakes": (falling(15), 30)}
simulated = {name: simulate(*process) for name, process in processes.items()}
data = events(np.concatenate([sampler(rng.poisson(rate)) for sampler, rate in processes.values()]))

with uproot.recreate("histograms.root") as file:
    for name, sample in {"data": data, **simulated}.items():
        file[name] = histogram(sample, 12)
    file["signal_down"] = histogram(simulated["signal"], 12, shift=-0.5)
    file["signal_up"] = histogram(simulated["signal"], 12, shift=+0.5)
    for name, sample in simulated.items():
        file[f"fine/{name}"] = histogram(sample, 120 if name == "signal" else 30)

with uproot.recreate("trees.root") as file:
    for name, sample in {"data": data, **simulated}.items():
        file.mktree(name, dict.fromkeys(sample, "float64")).extend(sample)

# The control region holds events that fail the identification: mostly fakes, and no signal.
failing = {"continuum": (falling(30), 20), "fakes": (falling(15), 400)}
control = {name: simulate(*process) for name, process in failing.items()}
masses = np.concatenate([sampler(rng.poisson(rate)) for sampler, rate in failing.values()])

with uproot.recreate("regions.root") as file:
    for region, observed, samples in [("SR", data, simulated), ("CR", events(masses), control)]:
        file[f"{region}/data"] = histogram(observed, 12)
        for name, sample in samples.items():
            file[f"{region}/{name}"] = histogram(sample, 12)
            # The efficiency's slope with mass is uncertain, which tilts every sample.
            tilt = (sample["mass"] - 110) / 200
            for side, factor in [("Down", 1 - tilt), ("Up", 1 + tilt)]:
                varied = {**sample, "weight": sample["weight"] * factor}
                file[f"{region}/{name}_slope{side}"] = histogram(varied, 12)

with uproot.open("histograms.root") as file:
    counts = np.column_stack([file[name].values() for name in ("data", "signal", "continuum")])
    errors = np.column_stack([file[name].errors() for name in ("signal", "continuum")])
header = "data,signal,continuum,signal_error,continuum_error"
np.savetxt("yields.csv", np.c_[counts, errors], "%.6g", ",", header=header, comments="")

table = np.column_stack([data["mass"], data["pt"]])
np.savetxt("events.csv", table, fmt="%.4f", delimiter=",", header="mass,pt", comments="")
