"""``pyhf-mfc alea``: the interval for an alea model, or a scan over its parameters."""

import itertools
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import click

from pyhf_mfc.cli.options import interval_options
from pyhf_mfc.cli.report import report_interval
from pyhf_mfc.cli.scan import report_scan, scan
from pyhf_mfc.errors import InputError

if TYPE_CHECKING:
    from pyhf_mfc.studies.scan.hypotheses import Built, Hypothesis

# The flags of the command scan that apply here too, when --set makes a scan.
_OF_SCAN = [
    it for it in scan.params if it.name in ("look_elsewhere", "global_ntoys", "csv", "limit")
]


@click.command()
@click.argument("source", metavar="CONFIG")
@click.option(
    "--data",
    metavar="TERM=FILE",
    multiple=True,
    help="The events of a likelihood term: a text table, or FILE:TREE; repeats.",
)
@click.option(
    "--set",
    "settings",
    metavar="NAME=VALUE",
    multiple=True,
    help="A nominal value; repeats. Several, as in wimp_mass=3,6,12, make a scan.",
)
@click.option("--poi", metavar="NAME", help="The signal's rate multiplier, if that is not plain.")
@click.option("--template-path", metavar="DIR", help="A further folder of templates.")
@click.option("--decimal", type=click.Choice([".", ","]), help="The decimal mark of text tables.")
@interval_options
def alea(
    source: str,
    data: tuple[str, ...],
    settings: tuple[str, ...],
    poi: str | None,
    template_path: str | None,
    decimal: str | None,
    **flags: Any,
) -> None:
    """The interval for an alea model: its YAML file, with HDF5 templates.

    The file's confidence_level, if it has one, is the default of --cl.

    In a scan, --toys names a folder, and the exit status is 1 if some hypotheses fail.

    \b
    pyhf-mfc alea model.yaml --data SR0=sr0.csv --data SR1=sr1.csv --set wimp_mass=6
    """
    from pyhf_mfc.io.alea.terms import load_config
    from pyhf_mfc.models.alea.from_files import load_alea

    files: dict[str, list[str]] = {}
    for term, file in (_split("--data", "TERM=FILE", it) for it in data):
        files.setdefault(term, []).append(file)
    pairs = [_split("--set", "NAME=VALUE", it) for it in settings]
    columns = {name: [_value(it) for it in text.split(",")] for name, text in pairs}
    if len(columns) < len(pairs):
        raise InputError("--set gives a parameter twice. For a scan, write NAME=3,6,12.")
    first = {name: values[0] for name, values in columns.items()}
    config = load_config(source, template_path)
    if flags["cl"] is None:
        flags["cl"] = config.cl

    def build(row: dict[str, Any]) -> "Built":
        return load_alea(config, files, first | row, poi, decimal)

    if scanned := {name: values for name, values in columns.items() if len(values) > 1}:
        report_scan(partial(_hypotheses, build, scanned), flags)
        return
    if given := [it.opts[0] for it in _OF_SCAN if flags.pop(str(it.name)) is not None]:
        raise InputError(f"{given[0]} is for a scan, which --set NAME=3,6,12 makes.")
    report_interval(*build({}), flags)


alea.params += _OF_SCAN


def _split(flag: str, form: str, argument: str) -> tuple[str, str]:
    name, _, value = argument.partition("=")
    if not (name.strip() and all(map(str.strip, value.split(",")))):
        raise InputError(f"{flag} {argument!r} must have the form {form}.")
    return name.strip(), value


def _value(text: str) -> float | str:
    """A number as it is written, since 6 and 6.0 give different file names; or else the text."""
    for kind in (int, float):
        with suppress(ValueError):
            return kind(text)
    return text.strip()


def _hypotheses(
    build: Callable[[dict[str, Any]], "Built"], columns: dict[str, list[Any]]
) -> "list[Hypothesis]":
    """A hypothesis for every combination of the values."""
    from pyhf_mfc.studies.scan.hypotheses import read_hypotheses

    table = dict(zip(columns, zip(*itertools.product(*columns.values()), strict=True), strict=True))
    # read_hypotheses gives the names and values. Its own build would drop the reader's notices.
    named = read_hypotheses(None, lambda **row: None, table, None, None)
    return [replace(it, build=partial(build, it.values)) for it in named]
