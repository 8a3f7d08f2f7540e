"""A search for a line in many partitions of a detector, each with its own resolution and bias."""

import jax.numpy as jnp
import numpy as np
from iminuit.cost import NormalConstraint
from jax.scipy.stats import norm

import pyhf_mfc as mfc


def line_model(table, line, ranges):
    """The table has a row for each partition. Those of one "group" share a flat background."""
    count, (starts, ends) = len(table["group"]), np.transpose(ranges)
    groups, group = np.unique(table["group"], return_inverse=True)
    fraction = table["exposure"] / np.bincount(group, table["exposure"])[group]
    edges = np.r_[0, np.cumsum(ends - starts)]
    backgrounds = [f"b_{name}" for name in groups]
    shapes = [f"{kind}_{k}" for kind in ("width", "bias") for k in range(count)]
    values = np.r_[0.0, table["width"], table["bias"]]
    errors = np.r_[1.0, table["width_error"], table["bias_error"]]
    init = {"s": 0.0, **dict.fromkeys(backgrounds, 10.0)}
    init |= dict(zip(["efficiency", *shapes], values, strict=True))

    def split(par):
        """Each partition's expected signal and background, and its line's width and bias."""
        signal = par[0] * (table["signal"] + par[len(groups) + 1] * table["signal_error"])
        return signal, par[1 + group] * fraction, par[-2 * count : -count], par[-count:]

    def cost(events):
        def deviance(par):
            signal, background, width, bias = split(par)
            k = events["partition"]
            peak = signal[k] * norm.pdf(events["energy"], line - bias[k], width[k])
            density = peak + background[k] / edges[-1]
            return 2 * (signal.sum() + background.sum() - jnp.log(density).sum())

        return deviance

    def sample(rng, params):
        signal, background, width, bias = split(np.fromiter(params.values(), float))
        peak, flat = (np.arange(count).repeat(rng.poisson(it)) for it in (signal, background))
        along = rng.uniform(0, edges[-1], len(flat))
        along += (starts - edges[:-1])[np.searchsorted(edges[1:-1], along)]
        energy = np.concatenate([rng.normal(line - bias[peak], width[peak]), along])
        return {"partition": np.concatenate([peak, flat]), "energy": energy}

    # No partition's efficiency may fall below zero.
    lowest = -1 / np.nanmax(table["signal_error"] / np.where(table["signal"], table["signal"], 1))
    limits = {"efficiency": (lowest, None), **dict.fromkeys(backgrounds, (0, None))}
    constraints = NormalConstraint(["efficiency", *shapes], values, errors)
    return mfc.MinuitModel(cost, sample, "s", init, limits, constraints=constraints, backend="jax")


if __name__ == "__main__":
    rng, rows = np.random.default_rng(1), 100
    table = {"group": np.arange(rows) % 2, "exposure": rng.uniform(0.1, 1, rows)}
    table |= {"signal": 0.02 * table["exposure"], "signal_error": 0.002 * table["exposure"]}
    table |= {"width": rng.uniform(1, 2, rows), "width_error": np.full(rows, 0.05)}
    table |= {"bias": rng.normal(0, 0.3, rows), "bias_error": np.full(rows, 0.2)}
    model = line_model(table, line=1000.0, ranges=[(900, 1040), (1050, 1100)])
    events = {"partition": rng.integers(0, rows, 20), "energy": rng.uniform(900, 1040, 20)}
    print(mfc.interval(events, model, seed=1))
