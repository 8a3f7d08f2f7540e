"""The entry points. Each spells out its keywords, so that ``help`` and editors show them.

The keywords that they share are the fields of ``Options``, which checks them.
"""

import os
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Literal

from pyhf_mfc._util.arguments import choice, flag, number, suggests_keywords
from pyhf_mfc.errors import InputError
from pyhf_mfc.inference.bounds import widened_problem
from pyhf_mfc.inference.exact import counting_interval, gaussian_interval
from pyhf_mfc.inference.intervals import compute_interval
from pyhf_mfc.inference.memory_needs import check_toys_fit
from pyhf_mfc.inference.options import DEFAULT_PRECISION, DEFAULT_SIGMA, DEFAULT_TOLERANCE, Options
from pyhf_mfc.inference.result.result import Result
from pyhf_mfc.inference.rounds.interval_toys import solve_with_toys
from pyhf_mfc.models.problem import explains_iminuit
from pyhf_mfc.studies.coverage.result import CoverageResult
from pyhf_mfc.studies.coverage.study import measure_coverage
from pyhf_mfc.studies.scan.result import ScanResult
from pyhf_mfc.studies.sensitivity.result import Sensitivity
from pyhf_mfc.studies.sensitivity.study import measure_sensitivity
from pyhf_mfc.toys.storage.collection import Toys, ToySource


@suggests_keywords
@explains_iminuit
def interval(
    data: Any,
    model: Any,
    *,
    cl: float = 0.9,
    discovery_sigma: float | None = DEFAULT_SIGMA,
    discovery_pvalue: float | None = None,
    null: float = 0.0,
    poi_max: float | None = None,
    power_constraint: float | None = None,
    power_type: Literal["rejection", "discovery"] = "rejection",
    envelope: bool = True,
    envelope_tolerance: float = DEFAULT_TOLERANCE,
    method: Literal["toys", "asymptotic"] = "toys",
    construction: Literal["profile", "hybrid", "conservative"] = "profile",
    precision: float | None = DEFAULT_PRECISION,
    ntoys: int | None = None,
    toys: ToySource = None,
    reweight: bool = True,
    seed: int | None = None,
    jobs: int | None = None,
    executor: Any = None,
    track_progress: bool | None = None,
    init_pars: Sequence[float] | None = None,
    par_bounds: Sequence[Sequence[float]] | None = None,
    fixed_params: Sequence[bool] | None = None,
) -> Result:
    """Compute a modified Feldman-Cousins interval, from toys or from the asymptotic formulae.

    It is an upper limit, unless the excess passes the discovery threshold. Then it is two-sided.

    Args:
        data: The observed data. For a pyhf model that is ``workspace.data(model)``: the counts,
            and then the auxiliary data.
        model: A ``pyhf.Model``, or a ``pyhf_mfc.Model`` such as ``MinuitModel`` or
            ``UnbinnedModel``.
        cl: The confidence level.
        discovery_sigma: The significance from which the interval is two-sided. None gives plain
            Feldman-Cousins.
        discovery_pvalue: That threshold as a one-sided p-value, in place of ``discovery_sigma``.
        null: The value of the parameter of interest (POI) that means no signal. It is also the
            POI's lower bound.
        poi_max: A physical upper bound on the POI, such as 1 for a branching fraction.
        power_constraint: Put a floor under the upper limit, at this quantile or probability.
        power_type: With "rejection" the floor is that quantile of background-only limits. With
            "discovery" it is the signal that is discovered with that probability.
        envelope: False gives the envelope-free rule, which is an ``envelope_tolerance`` of 1.
        envelope_tolerance: How much of the probability above the envelope may be no discovery. 0
            is the paper's maximum over toys, whose limits drift as more are thrown. Every value
            has the stated coverage.
        method: "toys", or "asymptotic" for a first look. That refuses ``construction`` and
            ``toys``, and warns of ``precision`` and ``ntoys``.
        construction: Where the toys' nuisance parameters come from. With "profile" they are as
            fitted to the data. With "hybrid" each toy draws them from their constraints.
            "conservative" accepts a signal if any such ensemble does, and guards against one-sided
            systematics.
        precision: The Monte Carlo error to reach on the upper limit, as a fraction of the
            interval's length; and likewise on the median expected limit.
        ntoys: A fixed number of toys, in place of ``precision``.
        toys: ``Toys`` to start from, which gain any that must be added. Or the name of a toy file,
            which is read if it exists, and kept up to date.
        reweight: Let each toy count at every signal. Pass False if the model's sampler does not
            draw from its likelihood.
        seed: The same seed gives the same result on any number of cores. By default it is random,
            and the result reports it.
        jobs: How many cores to use; by default all.
        executor: A ``concurrent.futures`` executor or a Dask client to throw the toys on.
        track_progress: Whether to show a progress bar; by default only on a terminal.
        init_pars: Starting values for a pyhf model, as in pyhf.
        par_bounds: Bounds for a pyhf model, as in pyhf.
        fixed_params: Which parameters of a pyhf model are fixed, as in pyhf.

    Returns:
        The limits, the discovery test, the expected band and the belt. Read its ``warnings``.

    Raises:
        InputError: An option, the model, the data or the toy file cannot be used, or the toys would
            not fit in memory.
        ComputationError: A fit to the data failed, or those of more than 1 % of the toys did.

    Example:
        >>> import pyhf, pyhf_mfc as mfc
        >>> model = pyhf.simplemodels.uncorrelated_background([5.0], [20.0], [4.0])
        >>> result = mfc.interval([24, *model.config.auxdata], model, seed=1)
        >>> result.two_sided, round(result.upper)
        (False, 3)
    """
    options = Options.among(locals())
    check_toys_fit(options, toys)
    problem = widened_problem(data, model, options)
    return compute_interval(problem, options, toys)


@suggests_keywords
@explains_iminuit
def throw_toys(
    data: Any,
    model: Any,
    *,
    cl: float = 0.9,
    discovery_sigma: float | None = DEFAULT_SIGMA,
    discovery_pvalue: float | None = None,
    null: float = 0.0,
    poi_max: float | None = None,
    power_constraint: float | None = None,
    power_type: Literal["rejection", "discovery"] = "rejection",
    envelope: bool = True,
    envelope_tolerance: float = DEFAULT_TOLERANCE,
    method: Literal["toys", "asymptotic"] = "toys",
    construction: Literal["profile", "hybrid", "conservative"] = "profile",
    precision: float | None = DEFAULT_PRECISION,
    ntoys: int | None = None,
    toys: ToySource = None,
    reweight: bool = True,
    seed: int | None = None,
    jobs: int | None = None,
    executor: Any = None,
    track_progress: bool | None = None,
    init_pars: Sequence[float] | None = None,
    par_bounds: Sequence[Sequence[float]] | None = None,
    fixed_params: Sequence[bool] | None = None,
) -> Toys:
    """Throw and fit the toys that ``interval`` would, in order to use them more than once.

    Args:
        data, model, cl, discovery_sigma, discovery_pvalue, null, poi_max, power_constraint,
            power_type, envelope, envelope_tolerance, construction, precision, ntoys, toys,
            reweight, seed, jobs, executor, track_progress, init_pars, par_bounds, fixed_params: As
            for ``interval``.
        method: It must be "toys". It is here so that one set of options serves both functions.

    Returns:
        The toys, to save, to merge, or to pass to ``interval`` with any level and threshold.

    Raises:
        InputError, ComputationError: As for ``interval``.

    Example:
        >>> import pyhf, pyhf_mfc as mfc
        >>> model = pyhf.simplemodels.uncorrelated_background([5.0], [20.0], [4.0])
        >>> toys = mfc.throw_toys([24, 25], model, ntoys=2000, seed=1)
        >>> mfc.interval([24, 25], model, toys=toys, ntoys=2000, cl=0.95).ntoys
        2000
    """
    options = Options.among(locals())
    if options.method != "toys":
        raise InputError("method='asymptotic' has no toys to throw.")
    check_toys_fit(options, toys)
    problem = widened_problem(data, model, options)
    return Toys(solve_with_toys(problem, options, toys).pools)


@suggests_keywords
def counting(
    observed: int,
    background: float,
    *,
    background_error: float | None = None,
    efficiency_error: float | None = None,
    monotonic: bool = False,
    cl: float = 0.9,
    discovery_sigma: float | None = DEFAULT_SIGMA,
    discovery_pvalue: float | None = None,
    null: float = 0.0,
    poi_max: float | None = None,
    power_constraint: float | None = None,
    power_type: Literal["rejection", "discovery"] = "rejection",
    envelope: bool = True,
    envelope_tolerance: float = DEFAULT_TOLERANCE,
    method: Literal["toys", "asymptotic"] = "toys",
    construction: Literal["profile", "hybrid", "conservative"] = "profile",
    precision: float | None = DEFAULT_PRECISION,
    ntoys: int | None = None,
    toys: ToySource = None,
    reweight: bool = True,
    seed: int | None = None,
    jobs: int | None = None,
    executor: Any = None,
    track_progress: bool | None = None,
) -> Result:
    """Compute the interval on the expected signal, from a count over a background.

    It is exact, unless an error is given. Then it comes from toys.

    Args:
        observed: The number of events.
        background: The expected number of background events.
        background_error: The Gaussian error of the background, in events.
        efficiency_error: The Gaussian error of the signal's efficiency, as a fraction of it.
        monotonic: Raise the observed upper limits where a larger background would give a higher
            one, as the published Feldman-Cousins tables do. It is for the exact interval only.
        cl, discovery_sigma, discovery_pvalue, null, poi_max, power_constraint, power_type,
            envelope, envelope_tolerance: As for ``interval``.
        method, construction, precision, ntoys, toys, reweight, seed, jobs, executor,
            track_progress: As for ``interval``. The exact interval has no use for them.

    Returns:
        The result, whose POI is called "s".

    Raises:
        InputError: The count is not a whole number, or another argument is out of range.
        ComputationError: As for ``interval``.

    Example:
        >>> import pyhf_mfc as mfc
        >>> result = mfc.counting(6, 3.0)
        >>> result.two_sided, round(result.upper, 2)
        (False, 8.47)
    """
    options, monotonic = Options.among(locals()), flag("monotonic", monotonic)
    errors = {"background_error": background_error, "efficiency_error": efficiency_error}
    if not any(number(name, it) for name, it in errors.items() if it is not None):
        if toys is not None:
            raise InputError("Without errors the interval is exact, and needs no toys.")
        return counting_interval(observed, background, options, monotonic=monotonic)
    if monotonic:
        raise InputError("monotonic is for a count without errors, as in the published tables.")
    # This imports pyhf, which the exact interval need not wait for.
    from pyhf_mfc.models.histfactory.counting import counting_model

    check_toys_fit(options, toys)
    data, model = counting_model(observed, background, **errors, null=options.null)
    return compute_interval(widened_problem(data, model, options), options, toys)


@suggests_keywords
def gaussian(
    value: float,
    sigma: float = 1.0,
    *,
    cl: float = 0.9,
    discovery_sigma: float | None = DEFAULT_SIGMA,
    discovery_pvalue: float | None = None,
    null: float = 0.0,
    poi_max: float | None = None,
    power_constraint: float | None = None,
    power_type: Literal["rejection", "discovery"] = "rejection",
    envelope: bool = True,
    envelope_tolerance: float = DEFAULT_TOLERANCE,
) -> Result:
    """Compute the exact interval on a signal, from one measurement that is normal around it.

    Args:
        value: The measured value. It may lie below the null.
        sigma: Its standard deviation.
        cl, discovery_sigma, discovery_pvalue, null, poi_max, power_constraint, power_type,
            envelope, envelope_tolerance: As for ``interval``.

    Returns:
        The result, whose POI is called "s". It needs no toys.

    Raises:
        InputError: ``sigma`` is not positive, or the value or an option is out of range.

    Example:
        >>> import pyhf_mfc as mfc
        >>> modified, plain = mfc.gaussian(2.6), mfc.gaussian(2.6, discovery_sigma=None)
        >>> round(modified.upper, 3), round(plain.lower, 3)
        (4.245, 1.025)
    """
    return gaussian_interval(value, sigma, Options.among(locals()))


@suggests_keywords
@explains_iminuit
def coverage(
    data: Any,
    model: Any,
    *,
    signals: Sequence[float] | None = None,
    nuisance: Mapping[str, float] | None = None,
    ensemble: Literal["fixed", "hybrid"] = "fixed",
    ntrials: int | None = None,
    rebuild: bool = False,
    cl: float = 0.9,
    discovery_sigma: float | None = DEFAULT_SIGMA,
    discovery_pvalue: float | None = None,
    null: float = 0.0,
    poi_max: float | None = None,
    power_constraint: float | None = None,
    power_type: Literal["rejection", "discovery"] = "rejection",
    envelope: bool = True,
    envelope_tolerance: float = DEFAULT_TOLERANCE,
    method: Literal["toys", "asymptotic"] = "toys",
    construction: Literal["profile", "hybrid", "conservative"] = "profile",
    precision: float | None = DEFAULT_PRECISION,
    ntoys: int | None = None,
    toys: ToySource = None,
    reweight: bool = True,
    seed: int | None = None,
    jobs: int | None = None,
    executor: Any = None,
    track_progress: bool | None = None,
    init_pars: Sequence[float] | None = None,
    par_bounds: Sequence[Sequence[float]] | None = None,
    fixed_params: Sequence[bool] | None = None,
) -> CoverageResult:
    """Measure how often the interval, and its usual alternatives, hold the true signal.

    Args:
        data, model: As for ``interval``.
        signals: The true values of the POI; by default from the null to 5σ above it.
        nuisance: True values of nuisance parameters, by name. The others are as fitted to ``data``
            at each signal.
        ensemble: With "fixed" the true nuisance parameters are those, and the auxiliary data
            fluctuate. With "hybrid" each pseudo-experiment draws the constrained ones from their
            constraints, and its auxiliary data are as observed.
        ntrials: Pseudo-experiments at each signal; by default 5,000, or 200 with ``rebuild``.
        rebuild: Give each pseudo-experiment its own belt, as the real data get. That is the true
            test of a construction. Otherwise all are held against the belt of ``data``.
        ntoys: The toys of a belt; by default ten for each of ``ntrials``, or 2,000 with
            ``rebuild``.
        precision: It only gives a warning here; ``ntoys`` sets the precision of the belt.
        cl, discovery_sigma, discovery_pvalue, null, poi_max, power_constraint, power_type,
            envelope, envelope_tolerance, method, construction, toys, reweight, seed, jobs,
            executor, track_progress, init_pars, par_bounds, fixed_params: As for ``interval``.

    Returns:
        The coverage of five kinds of interval at each signal, and the false discovery rate, with
        binomial errors.

    Raises:
        InputError: An option, a nuisance parameter's name, the model or the data cannot be used.
        ComputationError: More than 1 % of the pseudo-experiments at one signal failed.

    Example:
        >>> import pyhf, pyhf_mfc as mfc
        >>> model = pyhf.simplemodels.uncorrelated_background([5.0], [20.0], [4.0])
        >>> study = mfc.coverage([24, 25], model, signals=[1.0], ntrials=1000, seed=1)
        >>> round(study.coverage["modified"][0], 1)
        0.9
    """
    options = Options.among(locals())
    check_toys_fit(options, toys)
    problem = widened_problem(data, model, options)
    return measure_coverage(
        problem,
        options,
        toys,
        signals=signals,
        nuisance=nuisance,
        ensemble=choice("ensemble", ensemble, ("fixed", "hybrid")),
        ntrials=ntrials,
        rebuild=flag("rebuild", rebuild),
    )


@suggests_keywords
def sensitivity(
    model: Any,
    *,
    truth: Mapping[str, float] | None = None,
    signal: float = 1.0,
    cl: float = 0.9,
    discovery_sigma: float | None = DEFAULT_SIGMA,
    discovery_pvalue: float | None = None,
    null: float = 0.0,
    poi_max: float | None = None,
    power_constraint: float | None = None,
    power_type: Literal["rejection", "discovery"] = "rejection",
    envelope: bool = True,
    envelope_tolerance: float = DEFAULT_TOLERANCE,
    method: Literal["toys", "asymptotic"] = "toys",
    construction: Literal["profile", "hybrid", "conservative"] = "profile",
    precision: float | None = DEFAULT_PRECISION,
    ntoys: int | None = None,
    toys: ToySource = None,
    reweight: bool = True,
    seed: int | None = None,
    jobs: int | None = None,
    executor: Any = None,
    track_progress: bool | None = None,
    init_pars: Sequence[float] | None = None,
    par_bounds: Sequence[Sequence[float]] | None = None,
    fixed_params: Sequence[bool] | None = None,
) -> Sensitivity:
    """Compute the expected limits, the median significance and the discovery reach, without data.

    They are quantiles over toys, so they hold with few events too, where Asimov data mislead.

    Args:
        model: As for ``interval``.
        truth: The true values of nuisance parameters, by name. The others have their starting
            values; your own subclass of ``Model`` has none. The auxiliary data go with the truth.
        signal: The true value of the POI whose median significance is wanted.
        precision: The Monte Carlo error to reach on the median expected limit, the median
            significance and the reach, as a fraction of each.
        ntoys: A fixed number of toys for the belt. The true signals get cheaper ones beside them.
        cl, discovery_sigma, discovery_pvalue, null, poi_max, power_constraint, power_type,
            envelope, envelope_tolerance, method, construction, toys, reweight, seed, jobs,
            executor, track_progress, init_pars, par_bounds, fixed_params: As for ``interval``.

    Returns:
        The expected bands of the modified interval, of plain Feldman-Cousins and of CLs, the median
        significance, the reach and the nuisance check, each with its error. Read its ``warnings``.

    Raises:
        InputError: An option, the model, a true value or the toy file cannot be used.
        ComputationError: The fits of more than 1 % of the toys failed.

    Example:
        >>> import pyhf, pyhf_mfc as mfc
        >>> model = pyhf.simplemodels.uncorrelated_background([10.0], [20.0], [2.0])
        >>> study = mfc.sensitivity(model, ntoys=2000, seed=1)
        >>> round(study.expected_upper[2]), round(study.median_significance)
        (1, 2)
    """
    return measure_sensitivity(model, truth, signal, Options.among(locals()), toys)


@suggests_keywords
def scan(
    data: Any,
    hypotheses: Any = None,
    *,
    member: str | None = None,
    values: Mapping[str, Iterable[Any]] | None = None,
    measurement: str | None = None,
    clip_sample_data: float | None = None,
    look_elsewhere: Literal["report", "threshold"] | None = None,
    global_ntoys: int | None = None,
    blind: bool = False,
    cl: float = 0.9,
    discovery_sigma: float | None = DEFAULT_SIGMA,
    discovery_pvalue: float | None = None,
    null: float = 0.0,
    poi_max: float | None = None,
    power_constraint: float | None = None,
    power_type: Literal["rejection", "discovery"] = "rejection",
    envelope: bool = True,
    envelope_tolerance: float = DEFAULT_TOLERANCE,
    method: Literal["toys", "asymptotic"] = "toys",
    construction: Literal["profile", "hybrid", "conservative"] = "profile",
    precision: float | None = DEFAULT_PRECISION,
    ntoys: int | None = None,
    toys: str | os.PathLike[str] | None = None,
    reweight: bool = True,
    seed: int | None = None,
    jobs: int | None = None,
    executor: Any = None,
    track_progress: bool | None = None,
) -> ScanResult:
    """Compute an interval for each signal hypothesis.

    Args:
        data: A pyhf workspace or its file name, for patches; else the data that the models share.
            The file may be a .tar.gz or .zip from HEPData, whose patches then are the default.
        hypotheses: A ``pyhf.PatchSet`` or its file name; a list or dict of patches or of models; or
            a function that returns a model. With ``data=None``, each is a ``(data, model)`` pair.
        member: The folder or file to take from an archive with several workspaces or patchsets.
        values: The hypotheses' coordinates, such as ``{"mass": [20, 40, 60]}``. A function is
            called with each row of them.
        measurement: The workspace's measurement; by default the first.
        clip_sample_data: For a workspace, a floor under each sample's yield in each bin, as for
            ``pyhf.Model``. ROOT's is 0.
        look_elsewhere: "report" adds the global p-value of the largest excess. "threshold" also
            applies the discovery threshold to the global significance.
        global_ntoys: How many toys to fit under every hypothesis for that; by default 10,000.
        blind: Give each hypothesis a ``sensitivity`` to a signal of 1, in place of an interval. No
            counts are read, and for models ``data`` may be None.
        toys: A folder for the toy files, from which the same call carries on.
        cl, discovery_sigma, discovery_pvalue, null, poi_max, power_constraint, power_type,
            envelope, envelope_tolerance, method, construction, precision, ntoys, reweight, seed,
            jobs, executor, track_progress: As for ``interval``.

    Returns:
        A result for each hypothesis. One that fails is listed with its error. To save memory, each
        ``belt`` is rebuilt on first use, from the folder ``toys`` or from the seed.

    Raises:
        InputError: An option or the form of the hypotheses cannot be used.
        ComputationError: Every hypothesis failed, or the toys cannot fix a global threshold.

    Example:
        >>> import pyhf, pyhf_mfc as mfc
        >>> def family(events):
        ...     return pyhf.simplemodels.uncorrelated_background([events], [20.0], [4.0])
        >>> result = mfc.scan([24], family, values={"events": [5.0, 15.0]}, method="asymptotic")
        >>> [(point.name, round(point.result.upper)) for point in result.points]
        [('events=5', 3), ('events=15', 1)]
    """
    options = Options.among(locals())
    # A scan imports the compiled kernel, which the exact intervals need not wait for.
    from pyhf_mfc.studies.scan.hypotheses import read_hypotheses
    from pyhf_mfc.studies.scan.study import run_scan

    blind = flag("blind", blind)
    return run_scan(
        read_hypotheses(data, hypotheses, values, measurement, clip_sample_data, member, blind),
        options,
        look_elsewhere=look_elsewhere,
        global_ntoys=global_ntoys,
        blind=blind,
        toys=toys,
    )
