"""The flags that stand for the Python options.

A flag that is not given is None and is not passed on, so only the Python API has defaults.
"""

import json
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import reduce
from typing import Any

import click

from pyhf_mfc.cli.parsing import CONFIDENCE_LEVEL, FRACTION, WHOLE_NUMBER
from pyhf_mfc.errors import ComputationError, InputError

Command = Callable[..., None]


def with_options(*groups: Sequence[Callable[..., Any]]) -> Callable[[Command], Command]:
    """One decorator that adds all these flags to a command, in this order."""
    decorators = [decorator for group in groups for decorator in group]
    return lambda command: reduce(lambda inner, add: add(inner), reversed(decorators), command)


def _sigma_or_none(_context: click.Context, _option: click.Parameter, text: str | None) -> Any:
    """Keep "none" as a word until ``python_options``, since None means that no flag was given."""
    if text is None or text.lower() == "none":
        return text and "none"
    return click.FLOAT(text)


def _json_list(_context: click.Context, _option: click.Parameter, text: str | None) -> Any:
    if text is None:
        return None
    with suppress(ValueError):
        if isinstance(entries := json.loads(text), list):
            return entries
    raise click.BadParameter("write a JSON list, with an entry for each parameter.")


POI_RANGE = (
    click.option("--null", type=float, help="The POI's null value and lower bound.  [default: 0]"),
    click.option("--poi-max", type=float, help="A physical upper bound on the POI."),
)
LEVELS = (
    click.option(
        "--cl", type=CONFIDENCE_LEVEL, help="The confidence level, as 0.95 or 95%.  [default: 0.9]"
    ),
    click.option(
        "--discovery-sigma",
        metavar="Z|none",
        callback=_sigma_or_none,
        help="The threshold for a two-sided interval; none is plain Feldman-Cousins.  [default: 3]",
    ),
    click.option("--discovery-pvalue", type=FRACTION, help="The threshold as a one-sided p-value."),
    *POI_RANGE,
    click.option(
        "--power-constraint",
        type=FRACTION,
        metavar="Q",
        help="Put a floor under the upper limit; 0.16 is the -1σ convention.",
    ),
    click.option(
        "--power-type",
        type=click.Choice(["rejection", "discovery"]),
        help="The floor is the Q quantile of background-only limits, or the signal that is "
        "discovered with probability Q.  [default: rejection]",
    ),
    click.option(
        "--envelope/--no-envelope",
        default=None,
        help="--no-envelope is the envelope-free rule, a tolerance of 1.  [default: on]",
    ),
    click.option(
        "--envelope-tolerance",
        type=FRACTION,
        metavar="Q",
        help="How much of the probability above the envelope may be no discovery; 0 is the paper's "
        "maximum, which drifts with the number of toys.  [default: 0.2]",
    ),
)
METHOD = (
    click.option("--method", type=click.Choice(["toys", "asymptotic"]), help="[default: toys]"),
)
_CONSTRUCTION = click.option(
    "--construction",
    type=click.Choice(["profile", "hybrid", "conservative"]),
    help="The toys' nuisance parameters: as fitted, drawn from their constraints, or whichever "
    "excludes less.  [default: profile]",
)
_THROWING = (
    click.option(
        "--ntoys", type=WHOLE_NUMBER, help="A fixed number of toys, in place of --precision."
    ),
    click.option(
        "--reweight/--no-reweight",
        default=None,
        help="Let each toy count at every signal.  [default: on]",
    ),
    click.option("--seed", type=WHOLE_NUMBER, help="[default: random, and reported]"),
    click.option("--jobs", type=WHOLE_NUMBER, help="How many cores to use.  [default: all]"),
    click.option("--scheduler", metavar="ADDRESS", help="Throw the toys on this Dask cluster."),
    click.option(
        "--track-progress/--no-track-progress",
        default=None,
        help="Show a progress bar.  [default: on a terminal]",
    ),
)
TOYS, TOYS_FOR_CLS = (
    (
        _CONSTRUCTION,
        click.option("--precision", type=FRACTION, help=f"{meaning}  [default: 0.02]"),
        *_THROWING,
    )
    for meaning in (
        "The upper limit's Monte Carlo error, as a fraction of the interval's length.",
        "The Monte Carlo error of CLs, as a fraction of its value.",
    )
)
PYHF = tuple(
    click.option(
        flag, metavar="JSON", callback=_json_list, help=f"As in pyhf, such as '{example}'."
    )
    for flag, example in [
        ("--init-pars", "[1, 0]"),
        ("--par-bounds", "[[0, 10], [-5, 5]]"),
        ("--fixed-params", "[false, true]"),
    ]
)
TOY_FILE = (
    click.option("--toys", metavar="FILE", help="A toy file to start from and to keep up to date."),
)
OUTPUT_FILE = (
    click.option(
        "--output-file", metavar="FILE", help="Write the JSON here, not to standard output."
    ),
)
OUTPUT = (
    *OUTPUT_FILE,
    click.option("--plot", metavar="FILE", help="Draw the result into a .png, .pdf or .svg file."),
)

interval_options = with_options(LEVELS, METHOD, TOYS, TOY_FILE, OUTPUT)


@contextmanager
def python_options(flags: dict[str, Any]) -> Iterator[dict[str, Any]]:
    """Yield the given flags as keyword options, connected to the cluster if one is named."""
    options = {name: value for name, value in flags.items() if value is not None}
    if options.get("discovery_sigma") == "none":
        options["discovery_sigma"] = None
    unused = [name for name in ("ntoys", "precision") if name in options]
    if unused and options.get("method") == "asymptotic":
        from pyhf_mfc.inference.options import without_toys

        raise without_toys(f"{unused[0]}={options[unused[0]]!r}")
    if (address := options.pop("scheduler", None)) is None:
        yield options
        return
    try:
        from distributed import Client
    except ImportError as error:
        raise InputError(
            "--scheduler needs Dask: install pyhf-mfc with its [cluster] extra."
        ) from error
    try:
        client = Client(address, timeout=10, set_as_default=False)
    except ValueError as error:
        raise InputError(f"--scheduler {address} is no address such as tcp://HOST:8786.") from error
    except OSError as error:
        raise ComputationError(
            f"No Dask scheduler answers at {address}. Start one with 'dask scheduler'."
        ) from error
    with client:
        if not client.scheduler_info()["workers"]:
            click.echo("The cluster has no workers yet; waiting for them.", err=True)
        yield options | {"executor": client}
