"""The arguments that name a workspace, for every command that reads one."""

from collections.abc import Callable
from dataclasses import dataclass, fields
from functools import wraps
from typing import TYPE_CHECKING, Any

import click

if TYPE_CHECKING:
    from pyhf_mfc.io.workspaces import LoadedWorkspace, WorkspaceFiles


@dataclass(frozen=True)
class WorkspaceInput:
    """What the command line says about the workspace. Nothing is read until it is asked for."""

    source: str
    patches: tuple[str, ...]
    patchset: str | None
    name: str | None
    measurement: str | None
    basedir: str | None
    mounts: tuple[tuple[str, str], ...]
    ignore_digest: bool

    def read(self) -> "WorkspaceFiles":
        """The files, from which a scan loads one hypothesis after another."""
        from pyhf_mfc.io.workspaces import read_workspace_files

        return read_workspace_files(**{key: it for key, it in vars(self).items() if key != "name"})

    def load(self) -> "LoadedWorkspace":
        """The model and data that the arguments select."""
        return self.read().load(self.name)


def _split_mounts(
    _context: click.Context, _option: click.Parameter, mounts: tuple[str, ...]
) -> tuple[tuple[str, str], ...]:
    # The last colon divides, so that the local path may have a drive letter.
    pairs = tuple(mount.rpartition(":")[::2] for mount in mounts)
    if not all(map(all, pairs)):
        raise click.BadParameter("write it as LOCAL_PATH:PATH_IN_XML.")
    return pairs


_PARAMETERS = (
    click.argument("source", metavar="WORKSPACE"),
    click.option(
        "-p", "--patch", "patches", metavar="FILE", multiple=True, help="A JSON patch; repeats."
    ),
    click.option("--patchset", metavar="FILE", help="A pyhf patchset of signal hypotheses."),
    click.option("--name", metavar="PATCH", help="The patch to take from the patchset."),
    click.option("--measurement", metavar="NAME", help="The measurement.  [default: the first]"),
    click.option(
        "--basedir", metavar="DIR", help="Where the paths in XML start.  [default: detected]"
    ),
    click.option(
        "--mount",
        "mounts",
        metavar="LOCAL:IN_XML",
        multiple=True,
        callback=_split_mounts,
        help="Read a path in the XML from a local one; repeats.",
    ),
    click.option(
        "--ignore-digest", is_flag=True, help="Use a patchset whose digest does not match."
    ),
)


def workspace_options(command: Callable[..., None]) -> Callable[..., None]:
    """Add WORKSPACE and its options, which reach the command as the one keyword ``workspace``."""

    @wraps(command)
    def gathered(*arguments: Any, **options: Any) -> None:
        given = {field.name: options.pop(field.name) for field in fields(WorkspaceInput)}
        command(*arguments, workspace=WorkspaceInput(**given), **options)

    decorated: Callable[..., None] = gathered
    for parameter in reversed(_PARAMETERS):
        decorated = parameter(decorated)
    return decorated
