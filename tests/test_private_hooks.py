"""Every private or undocumented part of another package that the source relies on.

A new release may drop any of them without notice, and several of our uses would then fall back
silently. Each check in ``HOOKS`` returns whether its part still works as the named files need it.
"""

import inspect
import sys
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path
from unittest.mock import Mock, patch

import jax
import loky
import numba
import numpy as np
import pyhf
import pytest
import uproot
from iminuit import Minuit, cost, util
from pyhf.infer.intervals import upper_limits
from pyhf.tensor import manager

from pyhf_mfc.io.root.drawings import contents

HOOKS = []


def hook(files, what):
    return lambda check: HOOKS.append(pytest.param(check, files, what, id=check.__name__))


def small_model():
    return pyhf.simplemodels.correlated_background([5.0], [9.0], [11.0], [7.0])


@hook("models/histfactory/traced.py", "pyhf reading its backend from tensor.manager.state")
def pyhf_backend_state():
    with patch.object(manager, "state", {"current": ("ours", None)}):
        return pyhf.get_backend() == ("ours", None)


@hook("models/histfactory/", "the attributes of pyhf's main_model, and of its modifiers")
def pyhf_main_model():
    main, (_, kind) = small_model().main_model, pyhf.modifiers.histfactory_set["histosys"]
    applier = main.modifiers_appliers["histosys"]
    found = type(applier), applier.interpcode, main.clip_sample_data, main.clip_bin_data
    return found == (kind, "code4p", None, None) and main.nominal_rates.shape == (1, 2, 1, 1)


@hook("models/histfactory/parameters.py", "pyhf's parameter sets and default bounds")
def pyhf_parameter_sets():
    counted = pyhf.simplemodels.uncorrelated_background([5.0], [9.0], [3.0]).config
    alpha, gamma = (it.param_set(*it.auxdata_order) for it in (small_model().config, counted))
    found = alpha.pdf_type, alpha.width(), list(gamma.factors), gamma.suggested_bounds
    return found == ("normal", [1], [9], [(1e-10, 10)]) and alpha.suggested_bounds == [(-5, 5)]


@hook("models/histfactory/flatten.py", "the layout of the arrays of pyhf's code2 interpolator")
def pyhf_code2():
    interpolator = pyhf.interpolators.code2([[[[-1, 1], [0, 0], [1, 1]]]], subscribe=False)
    return interpolator(np.array([[0.5, -0.5]])).ravel().tolist() == [0.5, 0.25, -0.5, 0.25]


@hook("pyhf_plugin/registration.py", "pyhf looking up its calculator and grid scan at each call")
def pyhf_replaceable_functions():
    replaced = patch.object(pyhf.infer.utils, "create_calculator", side_effect=LookupError)
    with replaced, pytest.raises(LookupError):
        pyhf.infer.hypotest(1.0, [9, 0], small_model())
    with patch.object(upper_limits, "linear_grid_scan", return_value="ours"):
        return upper_limits.upper_limit([9, 0], small_model(), [1.0]) == "ours"


@hook("pyhf_plugin/registration.py", "sys._getframe, and the variables of pyhf's upper_limit")
def pyhf_upper_limit_frame():
    def scan(*_, from_upper_limit_fn, **__):
        caller = sys._getframe(1).f_locals
        return caller["level"], caller["return_results"], from_upper_limit_fn

    names = inspect.signature(upper_limits.toms748_scan).parameters.keys()
    with patch.object(upper_limits, "toms748_scan", scan):
        found = upper_limits.upper_limit([9, 0], small_model(), level=0.2, return_results=True)
    return found == (0.2, True, True) and names >= {"data", "model", "hypotest_kwargs"}


def double(x):
    return 2 * x


@hook("_util/compiling.py, _util/compile_cache.py", "the objects and file names of numba's cache")
def numba_cache():
    from numba.core.caching import FunctionCache, NullCache
    from numba.core.serialize import dumps

    compiled, cache, files = numba.njit(double), FunctionCache(double), Mock()
    is_null = isinstance(compiled._cache, NullCache)
    compiled._cache, cache._cache_file, files.load.return_value = cache, files, None
    compiled(1)
    _, code = files.save.call_args.args
    return is_null and dumps(code) and double.__qualname__ in cache._impl.filename_base


@hook("_util/compiling.py, models/fitting/batched/bfgs.py", "numba's options for inner functions")
def numba_options():
    inner = numba.njit(_nrt=False, no_cpython_wrapper=True, no_cfunc_wrapper=True)(double)
    return numba.njit(lambda x: inner(x))(2) == 4


@hook("models/histfactory/kernel/lanes.py and scratch.py", "numba's cgutils and typing context")
def numba_code_generation():
    from numba.core import cgutils

    methods = dir(cgutils) + dir(numba.njit(double).targetctx)
    helpers = {"gep", "unpack_tuple", "get_or_insert_function"}
    return helpers | {"cast", "make_array", "make_tuple", "get_value_type"} <= set(methods)


@hook("models/minuit/backends.py", "the attribute aval of JAX's traced arrays")
def jax_tracers():
    return jax.jit(lambda x: hasattr(x, "aval"))(1.0)


@hook("models/fitting/jax/cost.py", "a printed jaxpr showing all digits, and consts its arrays")
def jax_trace():
    with (jax if hasattr(jax, "enable_x64") else jax.experimental).enable_x64(True):
        trace = jax.make_jaxpr(lambda x: 1.0000000000001 * x + np.arange(2000.0))(1.0)
    return "1.0000000000001" in str(trace) and [np.size(it) for it in trace.consts] == [2000]


@hook("models/fitting/jax/cost.py, for speed only,", "jaxlib's make_cpu_client")
def jax_client():
    from pyhf_mfc.models.fitting.jax.cost import _in_calling_thread

    return _in_calling_thread()[0]


@hook("models/fitting/jax/cost.py", "XLA's option that keeps sums on one thread")
def jax_compiler_options():
    return jax.jit(double).lower(0.0).compile({"xla_cpu_multi_thread_eigen": False})


@hook("models/minuit/", "_log of iminuit's unbinned costs, and Template._impl")
def iminuit_costs():
    logs = [cost.UnbinnedNLL([0.5], lambda x, s: x, log=log)._log for log in (False, True)]
    formulae = [cost.Template([1], [0, 1], [[1]], method=it)._impl for it in ("da", "asy")]
    return logs == [False, True] and formulae == [cost.template_chi2_da, cost.template_nll_asy]


@hook("models/minuit/terms.py and terms_jax.py", "_data and _model of iminuit's costs")
def iminuit_data():
    from pyhf_mfc.models.minuit.terms import with_data

    first = cost.ExtendedUnbinnedNLL([0.5], lambda x, s: (s, x), log=True)
    second = with_data(first, np.array([1.0, 2.0]), None)
    return (first(1), second(1), first._model(3, 4)) == (1, -4, (4, 3))


@hook("models/minuit/conversion.py", "_fcn and _array_call of Minuit.fcn")
def iminuit_function():
    fits = [Minuit(double, 1.0), Minuit(double, [1.0])]
    return [(it.fcn._fcn, it.fcn._array_call) for it in fits] == [(double, False), (double, True)]


@hook("models/minuit/conversion.py and terms_jax.py", "iminuit reading a function's _parameters")
def iminuit_signature():
    function = Mock(spec=[], _parameters={"s": (0, 1)})
    return util.describe(function, annotations=True) == {"s": (0, 1)}


@hook("toys/parallel/executors.py, studies/scan/schedule.py", "the executors' _max_workers")
def executor_size():
    kinds = ThreadPoolExecutor, ProcessPoolExecutor, loky.ProcessPoolExecutor
    return all(kind(3)._max_workers == 3 for kind in kinds)


@hook("io/root/drawings.py", "uproot reading a canvas with our models, which it knows by name")
def uproot_custom_classes():
    path = Path(__file__).parent / "data/hard_inputs/metadata.root"
    with uproot.open(path) as file:
        return "plain/signal" in dict(contents(file, "plain"))


@pytest.mark.parametrize(("check", "files", "what"), HOOKS)
def test_the_hook_is_still_there(check, files, what):
    message = f"{files} relies on {what}, and that has changed."
    try:
        works = check()
    except Exception as error:
        raise AssertionError(message) from error
    assert works, message
