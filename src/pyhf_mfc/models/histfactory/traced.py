"""A pyhf model that the kernel cannot express, compiled by JAX from pyhf's own code."""

import copy
import inspect
import secrets
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from types import SimpleNamespace
from typing import Any, ClassVar
from weakref import WeakKeyDictionary

import numpy as np
from pyhf.tensor import manager
from pyhf.tensor.numpy_backend import numpy_backend

from pyhf_mfc._util.arrays import Floats
from pyhf_mfc.models.fitting.batched.fitter import (
    CAREFUL,
    USUAL,
    BatchFitter,
    FitSettings,
    profile_all,
)
from pyhf_mfc.models.fitting.batched.kinks import Survey, survey
from pyhf_mfc.models.fitting.jax.cost import JaxCost, JaxFunction, import_jax
from pyhf_mfc.models.histfactory.generic import LEAST_RATE, NEGATIVE_RATE_PENALTY, GenericModel
from pyhf_mfc.models.histfactory.kernel.likelihood import NO_EVENTS
from pyhf_mfc.models.histfactory.parameters import Parameters
from pyhf_mfc.models.protocol import Datasets, PoiRange, Profiles

# The rates are computed for this many points in a call, so that they are compiled once.
_POINTS_IN_CALL = 32
# In a bin with events, the penalty on a negative rate is a parabola with its minimum at this rate.
# With the minimum at zero, a fit would stop there, and not see that -2 ln L falls steeply beyond.
_PENALTY_MINIMUM = 0.1
# A name for each pyhf model, by which its compiled code is found again when it is adapted anew
_NAMES: WeakKeyDictionary[Any, str] = WeakKeyDictionary()
# The arguments of pyhf's tensor functions for which a list does not stand for one array
_NO_ARRAYS = ("axis", "newshape", "repeats", "sequence", "shape")


class TracedModel(GenericModel):
    """A pyhf model whose modifiers compute with ``tensorlib``, so that JAX can trace them."""

    def __init__(self, pdf: Any, table: Parameters, state: bytes) -> None:
        super().__init__(pdf, table)
        # Compiled code is kept by name, so ``state`` must change with any value that it holds.
        name = _NAMES.setdefault(pdf, secrets.token_hex(16)), state
        self._rates = JaxFunction(partial(_rates_at_each, pdf), name)
        self._cost = JaxCost(partial(_deviance, pdf, table), name)
        self._survey: Survey | None = None

    def raw_rates(self, points: Floats) -> Floats:
        """Return pyhf's expected counts, a row for each point. They may be negative."""
        count, points = len(points), np.asarray(points, dtype=float)
        blocks = np.arange(count + -count % _POINTS_IN_CALL).reshape(-1, _POINTS_IN_CALL)
        parts = [self._rates(points.take(block, axis=0, mode="clip")) for block in blocks]
        return np.concatenate([np.empty((0, len(self.bins))), *parts])[:count]

    def compile_gradient(self) -> None:
        """Raise an error now, and not in a fit, if JAX cannot differentiate the modifiers."""
        point = self.table.init[None]
        objective = self._cost.objective([self.asimov(point[0])])
        objective.stated_gradients(np.zeros(1, dtype=np.int64), point)

    def fit(self, data: Any, poi_range: PoiRange, start: Floats | None) -> Floats | None:
        """Return the best fit of one data set, or None if it does not converge."""
        (fitter,) = self._fitters([data], CAREFUL)
        return fitter.fit(0, poi_range, start)

    def profile(self, datasets: Datasets, knots: Floats, poi_range: PoiRange) -> Profiles:
        """Profile the data sets side by side, with a curvature that they share."""
        return profile_all(self._fitters(datasets, USUAL), knots, poi_range)

    def refit(self, datasets: Datasets, knots: Floats, poi_range: PoiRange) -> Profiles:
        """Profile each data set with its own curvature, from the first knot and from the last."""
        return profile_all(self._fitters(datasets, CAREFUL), knots, poi_range)

    def _fitters(self, datasets: Datasets, settings: FitSettings) -> list[BatchFitter]:
        if not len(datasets):
            return []
        table, data = self.table, np.asarray(datasets, dtype=float)
        bounds = table.bounds((0.0, np.inf))
        if self._survey is None:
            start = np.where(np.arange(len(table.init)) == table.poi, 0.0, table.init).clip(*bounds)
            toys = self.sample(np.random.default_rng(0), start, 2)
            self._survey = survey(self._cost.objective(toys), start, table.poi, bounds)
        objective, starts = self._cost.objective(data), table.centres(data)
        return [BatchFitter(objective, starts, bounds, table.poi, self._survey, settings)]


def _deviance(pdf: Any, table: Parameters, data: Any, point: Any) -> Any:
    """Return -2 ln L, with the penalty on negative rates that ``GenericModel`` has too."""
    jnp, gaussian, poisson = import_jax().numpy, table.gaussian, table.poisson
    # A Poisson constraint is treated as one more bin.
    main = _rates(pdf, point)
    rates = jnp.concatenate([main, point[poisson] * table.tau[poisson]])
    counts = jnp.concatenate([data[: len(main)], data[table.column[poisson]]])
    has_events, positive = counts >= NO_EVENTS, jnp.maximum(rates, LEAST_RATE)
    ratios = jnp.where(has_events, positive, 1.0) / jnp.where(has_events, counts, 1.0)
    bins = 2 * (positive - counts - counts * jnp.log(ratios))
    lacking = -jnp.minimum(rates, 0.0)
    bins += NEGATIVE_RATE_PENALTY * lacking * (lacking + 2 * _PENALTY_MINIMUM * has_events)
    pulls = (point[gaussian] - data[table.column[gaussian]]) / table.sigma[gaussian]
    return jnp.where(has_events & (rates == 0), jnp.inf, bins).sum() + (pulls**2).sum()


def _rates_at_each(pdf: Any, points: Any) -> Any:
    return import_jax().vmap(partial(_rates, pdf))(points)


def _rates(pdf: Any, point: Any) -> Any:
    """Trace pyhf's expected counts."""
    # A modifier may keep what it computes, and traced arrays must not stay in the user's model.
    main = copy.deepcopy(pdf.main_model)
    with _jax_in_this_thread() as tensorlib:
        if pdf.batch_size is None:
            return main.expected_data(point)
        return main.expected_data(tensorlib.tile(point, (pdf.batch_size, 1)))[0]


class _TensorLib:
    """pyhf's ``tensorlib`` in JAX, with the names and the arguments of its NumPy backend.

    pyhf's own JAX backend will not do, as importing it changes JAX's precision for good.
    """

    name, precision, default_do_grad = "jax", "64b", True
    dtypemap: ClassVar[dict[str, type]] = {"float": float, "int": int, "bool": bool}

    def __getattr__(self, name: str) -> Any:
        jax = import_jax()
        if name in ("array_type", "array_subtype"):
            return jax.Array
        signature = inspect.signature(getattr(numpy_backend(), name))
        function = self._unlike_numpy().get(name) or getattr(jax.numpy, name)

        def as_array(value: Any) -> Any:
            return jax.numpy.asarray(value) if isinstance(value, list) else value

        def call(*arguments: Any, **keywords: Any) -> Any:
            # JAX has other names for the arguments, and takes no list for an array.
            bound = signature.bind(*arguments, **keywords)
            bound.apply_defaults()
            for key, value in bound.arguments.items():
                if signature.parameters[key].kind is inspect.Parameter.VAR_POSITIONAL:
                    bound.arguments[key] = tuple(map(as_array, value))
                elif key not in _NO_ARRAYS:
                    bound.arguments[key] = as_array(value)
            return function(*bound.args)

        return call

    def _unlike_numpy(self) -> dict[str, Any]:
        """Return the functions that jax.numpy lacks, or has in another form."""
        jax, types = import_jax(), self.dtypemap
        jnp, special, norm = jax.numpy, jax.scipy.special, jax.scipy.stats.norm

        def log_poisson(n: Any, rate: Any) -> Any:
            return special.xlogy(1.0 * n, rate) - rate - special.gammaln(n + 1.0)

        return {
            "astensor": lambda values, dtype: jnp.asarray(values, types[dtype]),
            "ones": lambda shape, dtype: jnp.ones(shape, types[dtype]),
            "zeros": lambda shape, dtype: jnp.zeros(shape, types[dtype]),
            "tolist": lambda tensor: np.asarray(tensor).tolist(),
            "to_numpy": np.asarray,
            "gather": lambda tensor, indices: jnp.asarray(tensor)[indices],
            "boolean_mask": lambda tensor, mask: jnp.asarray(tensor)[mask],
            "conditional": lambda test, *cases: jax.lax.cond(jnp.reshape(test, ()), *cases),
            "percentile": lambda tensor, q, axis, how: jnp.percentile(tensor, q, axis, method=how),
            "product": jnp.prod,
            "simple_broadcast": jnp.broadcast_arrays,
            "erf": special.erf,
            "erfinv": special.erfinv,
            "normal": norm.pdf,
            "normal_cdf": norm.cdf,
            "normal_logpdf": norm.logpdf,
            "normal_dist": lambda *of: SimpleNamespace(log_prob=lambda x: norm.logpdf(x, *of)),
            "poisson": lambda n, rate: jnp.exp(log_poisson(n, rate)),
            "poisson_logpdf": log_poisson,
            "poisson_dist": lambda rate: SimpleNamespace(log_prob=partial(log_poisson, rate=rate)),
        }


class _StateWithJax:
    """Stands in for the dict in which pyhf keeps its backend, and differs for one thread only."""

    def __init__(self, state: Any) -> None:
        self.state, self.tensorlib, self._thread = state, _TensorLib(), threading.get_ident()

    def __getitem__(self, key: str) -> Any:
        is_ours = key == "current" and threading.get_ident() == self._thread
        return (self.tensorlib, self.state[key][1]) if is_ours else self.state[key]

    def __setitem__(self, key: str, value: Any) -> None:
        self.state[key] = value


@contextmanager
def _jax_in_this_thread() -> Iterator[_TensorLib]:
    """Let pyhf compute with JAX. Unlike ``set_backend``, no other model or thread notices it."""
    owner: Any = manager
    stand_in = owner.state = _StateWithJax(owner.state)
    try:
        yield stand_in.tensorlib
    finally:
        owner.state = stand_in.state
