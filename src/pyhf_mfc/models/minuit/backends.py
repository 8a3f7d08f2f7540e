"""The two ways to evaluate a user's cost: by calling it, and by compiling it with JAX."""

import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from pyhf_mfc._util.arrays import Floats, Integers
from pyhf_mfc._util.notices import Notice
from pyhf_mfc.errors import InputError
from pyhf_mfc.models.base import Traits
from pyhf_mfc.models.fitting.batched.objective import Objective
from pyhf_mfc.models.fitting.jax.cost import (
    BATCH_SIZE,
    ONE_AT_A_TIME,
    JaxCost,
    double_precision,
    import_jax,
    jax_notices,
)
from pyhf_mfc.models.fitting.jax.data import Flat, flatten
from pyhf_mfc.models.minuit.builtin_costs import SINGLE_PRECISION
from pyhf_mfc.models.minuit.deviance import Deviance
from pyhf_mfc.models.protocol import Datasets

Limits: TypeAlias = Mapping[str, tuple[float | None, float | None] | None]

# JAX's fits of a batch make some 200 calls, whose overhead is the time of 150 small toys. So
# batches are joined up to this many toys, if a data set has at most this many numbers. Larger ones
# need the memory, and are better spread over many cores.
_BUNDLE_SIZE, _SMALL_DATA_SET = 1024, 2000


class PythonBackend:
    """Builds the cost function of each data set, and calls it for one point after another."""

    traits = Traits()
    trial_toys = 2
    """How many toys show the shape of the likelihood, before any is fitted."""
    needs_trial_toys = False
    """Whether ``learn_from`` must still see them before the cost is evaluated."""

    def __init__(self, build: Callable[[Any], Deviance]) -> None:
        self._build = build

    def calling(self) -> AbstractContextManager[None]:
        """Return the context in which the user's functions must be called."""
        return nullcontext()

    def deviance(self, data: Any) -> Deviance:
        """Return the cost function of one data set."""
        with self.calling():
            return self._build(data)

    def bundle_size(self, data: Any) -> int:
        """Return that of ``Traits``, for toys like ``data``."""
        return 0

    def notices(self) -> tuple[Notice, ...]:
        """Return what a result must say about the backend."""
        return ()

    def learn_from(self, toys: Datasets) -> None:
        """Take note of what toys look like."""

    def refresh(self, data: Any, point: Floats) -> bool:
        """Catch up with the variables that the cost reads; return whether they may have changed."""
        return True

    def objective(self, datasets: Datasets, probes: Floats) -> tuple[Objective, list[Limits]]:
        """Return the cost of the data sets, and the limits that the annotations of each state.

        ``probes`` are a few points of the kind that will be evaluated.
        """
        objective = _Deviances(self.deviance, datasets, probes)
        return objective, [deviance.limits for deviance in objective.deviances]

    def values(self, datasets: Datasets, points: Floats) -> Floats:
        """Return the cost of each data set at its own points: ``points[i]`` has a row for each."""
        values = np.empty(points.shape[:2])
        with np.errstate(all="ignore"):
            for row, data in enumerate(datasets):
                values[row] = list(map(self.deviance(data).evaluate, points[row]))
        return values


class JaxBackend(PythonBackend):
    """Traces the cost function of any data set at once, and evaluates many in one call."""

    traits = Traits(compiled=True, is_slow=False, batch_size=BATCH_SIZE)
    # Enough that the lengths of an event list are hardly ever all the same.
    trial_toys = 8
    needs_trial_toys = True

    def __init__(self, build: Callable[[Any], Deviance]) -> None:
        super().__init__(build)
        self._compiled = JaxCost(partial(_traced, build))
        self._examples: list[Flat] = []
        self._limits: Limits | None = None
        # The first data set that was traced, and the hash of its last trace
        self._traced_data: Flat | None = None
        self._digest: bytes | None = None

    @contextmanager
    def calling(self) -> Iterator[None]:
        with ONE_AT_A_TIME, double_precision():
            yield

    def bundle_size(self, data: Any) -> int:
        is_small = sum(leaf.size for leaf in flatten(data).leaves) <= _SMALL_DATA_SET
        return _BUNDLE_SIZE if is_small else 0

    def notices(self) -> tuple[Notice, ...]:
        return jax_notices()

    def learn_from(self, toys: Datasets) -> None:
        self._examples, self.needs_trial_toys = [flatten(toy) for toy in toys], False

    def refresh(self, data: Any, point: Floats) -> bool:
        # Compiled code holds the values that the cost read when it was traced, such as a mass.
        digest = self._limits = None
        # A cost that cannot be traced is reported when it is compiled.
        with suppress(Exception):
            flat = self._traced_data or flatten(data)
            digest, self._traced_data = self._compiled.digest(flat, point), flat
        if has_changed := digest is None or digest != self._digest:
            self._compiled, self._digest = JaxCost(self._compiled.function), digest
            self.needs_trial_toys = True
        return has_changed

    def objective(self, datasets: Datasets, probes: Floats) -> tuple[Objective, list[Limits]]:
        if (limits := self._limits) is None:
            limits = self._limits = self.deviance(datasets[0]).limits
        return self._compiled.objective(datasets, self._examples), [limits] * len(datasets)

    def values(self, datasets: Datasets, points: Floats) -> Floats:
        return self._compiled.objective(datasets, self._examples).values_of_each(points)


def backend_named(name: Any, build: Callable[[Any], Deviance]) -> PythonBackend:
    """Return the backend that the user asked for. ``build(data)`` is what it evaluates."""
    if not isinstance(name, str) or name not in ("python", "jax"):
        raise InputError(f"backend is {name!r}, but must be 'python' or 'jax'.")
    return (JaxBackend if name == "jax" else PythonBackend)(build)


def _traced(build: Callable[[Any], Deviance], data: Any, point: Any) -> Any:
    """Return -2 ln L, of data and a point that JAX is tracing."""
    deviance = build(data)
    if any(hasattr(end, "aval") for limit in deviance.limits.values() for end in limit or ()):
        raise InputError("With backend='jax', a parameter's limits cannot depend on the data.")
    total = import_jax().numpy.zeros(())
    for term in deviance.terms:
        value = term.function(*term.arguments(point))
        if np.size(value) != 1:
            raise InputError(
                f"The cost function returns an array of shape {np.shape(value)}. Return its sum."
            )
        if getattr(value, "dtype", None) == np.float32:
            raise InputError(SINGLE_PRECISION)
        total += value / term.errordef
    return total.reshape(())


class _Deviances(Objective):
    """The cost functions of some data sets.

    ``cost(data)`` may write the data into an object that all its results share, as with iminuit's
    ``cost.data = data``. Building one then changes the earlier ones, which shows at the probes. In
    that case a data set's cost function is built again whenever its turn comes.
    """

    def __init__(self, build: Callable[[Any], Deviance], datasets: Datasets, probes: Floats):
        self._build, self._datasets, self._shares_data = build, datasets, False
        self.deviances: list[Deviance] = []
        probes, fresh = probes if len(datasets) > 1 else probes[:0], []
        with np.errstate(all="ignore"):
            for row, data in enumerate(datasets):
                self.deviances.append(build(data))
                fresh.append(self.values(np.full(len(probes), row), probes))
            later = self.values_of_each(np.tile(probes, (len(datasets), 1, 1)))
        is_unchanged = np.array_equal(fresh, later, equal_nan=True) and np.isfinite(later).any()
        self._shares_data, self._last_built = not is_unchanged, len(datasets) - 1
        self.has_gradient = all(deviance.has_gradient for deviance in self.deviances)

    def _of(self, row: int) -> Deviance:
        if self._shares_data and row != self._last_built:
            self.deviances[row], self._last_built = self._build(self._datasets[row]), row
        return self.deviances[row]

    def values(self, rows: Integers, points: Floats) -> Floats:
        values = np.empty(len(rows))
        for place, (row, point) in enumerate(zip(rows.tolist(), points, strict=True)):
            try:
                values[place] = self._of(row).evaluate(point)
            except InputError as error:
                # A trial may lie where the user's function fails. If a fit needs that region,
                # iminuit takes it over, and the exception is then reported.
                if error.__cause__ is None:
                    raise
                values[place] = math.nan
        return values

    def stated_gradients(self, rows: Integers, points: Floats) -> tuple[Floats, Floats]:
        values, gradients = self.values(rows, points), np.full(points.shape, np.nan)
        for place in np.flatnonzero(np.isfinite(values)).tolist():
            gradients[place] = self._of(rows[place]).gradient(points[place])
        return values, gradients

    def of_row(self, row: int) -> Callable[[Floats], float]:
        return lambda point: self._of(row)(point)
