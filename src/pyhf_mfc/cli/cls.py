"""``pyhf-mfc cls``: as ``pyhf cls``, from our toys."""

from dataclasses import replace
from typing import Any

import click

from pyhf_mfc.cli.inputs import WorkspaceInput, workspace_options
from pyhf_mfc.cli.options import (
    OUTPUT_FILE,
    POI_RANGE,
    PYHF,
    TOYS_FOR_CLS,
    python_options,
    with_options,
)
from pyhf_mfc.cli.report import Output

# pyhf's flags, so that its command line can be kept. They have no effect on our fits.
_OF_PYHF = (
    click.option("--test-stat", type=click.Choice(["qtilde"]), hidden=True, expose_value=False),
    click.option(
        "--calctype", type=click.Choice(["toybased", "mfc-cls"]), hidden=True, expose_value=False
    ),
    click.option("--backend", hidden=True, expose_value=False),
    click.option("--optimizer", hidden=True, expose_value=False),
    click.option("--optconf", multiple=True, hidden=True, expose_value=False),
)


@click.command()
@workspace_options
@click.option("--test-poi", type=float, default=1.0, show_default=True, help="The signal to test.")
@with_options(POI_RANGE, TOYS_FOR_CLS, OUTPUT_FILE, PYHF, _OF_PYHF)
def cls(workspace: WorkspaceInput, test_poi: float, **flags: Any) -> None:
    """CLs of one signal and its expected band, as pyhf cls --calctype toybased gives them.

    For the asymptotic CLs limit, use interval --method asymptotic.
    """
    from pyhf_mfc.inference.cls.alone import ClsOfData
    from pyhf_mfc.inference.options import Options

    flags["plot"] = None
    output = Output.take(flags)
    with python_options(flags) as given:
        options = Options(**given)
        s, loaded = options.in_range("--test-poi", test_poi), workspace.load()
        test = ClsOfData(loaded.data, loaded.model, options)
        value, notices = test.value(s), [*test.about_the_model(s), *loaded.notices]
    output.deliver(replace(value, warnings=[*value.warnings, *notices]), "")


# As in pyhf, the workspace comes from standard input unless it is named.
cls.params[0].required, cls.params[0].default = False, "-"
