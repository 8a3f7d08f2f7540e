"""The arguments that name input files, for the commands that share them.

The readers are imported inside the functions, so that ``--help`` need not wait for pyhf and uproot.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from fractions import Fraction
from functools import wraps
from typing import TYPE_CHECKING, Any

import click

from pyhf_mfc.cli.options import with_options

if TYPE_CHECKING:
    from pyhf_mfc.io.archive.choosing import Wanted
    from pyhf_mfc.io.workspace.load import LoadedWorkspace, WorkspaceFiles


@dataclass(frozen=True)
class WorkspaceInput:
    """What the command line says about the workspace. Nothing is read until it is asked for."""

    source: str
    member: str | None
    patches: tuple[str, ...]
    patchset: str | None
    names: tuple[str, ...]
    measurement: str | None
    poi: str | None
    basedir: str | None
    mounts: tuple[tuple[str, str], ...]
    ignore_digest: bool
    clip_sample_data: float | None

    def read(
        self, wanted: "Wanted" = "one", unblind: tuple[str, ...] | None = None
    ) -> "WorkspaceFiles":
        """The files, from which a scan loads one hypothesis after another.

        If ``unblind`` is not None, the counts of all other channels are dropped.
        """
        from pyhf_mfc.io.workspace.load import read_workspace_files

        return replace(read_workspace_files(**vars(self), wanted=wanted), unblind=unblind)

    def load(self, unblind: tuple[str, ...] | None = None) -> "LoadedWorkspace":
        """The model and data that the arguments select."""
        if len(set(self.names)) > 1:
            raise click.UsageError("--name chooses one patch; give it once. scan takes several.")
        return self.read(unblind=unblind).load(*self.names[:1])

    def list_patches(self) -> None:
        """Print the names of the patchset's patches, one a line."""
        from pyhf_mfc.inference.result.summary import printable

        if self.names or (patchset := self.read("all").patchset) is None:
            raise click.UsageError(
                "--list-patches needs --patchset or an archive with patches, and no --name."
            )
        for patch in patchset.patches:
            click.echo(printable(patch.name))


def _split_mounts(
    _context: click.Context, _option: click.Parameter, mounts: tuple[str, ...]
) -> tuple[tuple[str, str], ...]:
    """Split each ``--mount LOCAL:IN_XML`` into its two paths."""
    # Split at the last colon, so that the local path may have a drive letter.
    parts = (mount.rpartition(":") for mount in mounts)
    pairs = tuple((local, in_xml) for local, _, in_xml in parts)
    if not all(local and in_xml for local, in_xml in pairs):
        raise click.BadParameter("write it as LOCAL_PATH:PATH_IN_XML.")
    if len({in_xml for _, in_xml in pairs}) < len(set(pairs)):
        raise click.BadParameter("one path in the XML has two local paths; give it once.")
    return pairs


_WORKSPACE_PARAMETERS = (
    click.argument("source", metavar="WORKSPACE"),
    click.option(
        "--member",
        metavar="FOLDER",
        help="If WORKSPACE is a .tar.gz or .zip with several workspaces or patchsets, the folder "
        "or file to take.",
    ),
    click.option(
        "-p", "--patch", "patches", metavar="FILE", multiple=True, help="A JSON patch; repeats."
    ),
    click.option("--patchset", metavar="FILE", help="A pyhf patchset of signal hypotheses."),
    click.option(
        "--name",
        "names",
        metavar="PATCH",
        multiple=True,
        help="The patch to take from the patchset or archive; repeats in a scan.",
    ),
    click.option("--list-patches", is_flag=True, help="Print the patchset's names, and stop."),
    click.option("--measurement", metavar="NAME", help="The measurement.  [default: the first]"),
    click.option(
        "--poi", metavar="NAME", help="The parameter of interest.  [default: the measurement's]"
    ),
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
    click.option(
        "--clip-sample-data",
        type=float,
        metavar="VALUE",
        help="As in pyhf, a floor under each sample's yield in each bin. ROOT's is 0.",
    ),
)


UNBLIND = click.option(
    "--unblind",
    metavar="CHANNEL",
    multiple=True,
    help="Fit the true nuisance parameters to this channel's counts, without signal; repeats.",
)


def workspace_options(command: Callable[..., None]) -> Callable[..., None]:
    """Add WORKSPACE and its options to a command, which gets them all as ``workspace``."""

    @wraps(command)
    def gathered(*arguments: Any, list_patches: bool, **options: Any) -> None:
        given = {field.name: options.pop(field.name) for field in fields(WorkspaceInput)}
        if not list_patches:
            command(*arguments, workspace=WorkspaceInput(**given), **options)
        elif options.get("output_file") not in (None, "-"):
            raise click.UsageError("--list-patches only prints. Leave out --output-file.")
        else:
            WorkspaceInput(**given).list_patches()

    return with_options(_WORKSPACE_PARAMETERS)(gathered)


def _parse_bins(
    _context: click.Context, _option: click.Parameter, axes: tuple[str, ...]
) -> list[list[float]]:
    """Turn each ``--bins``, given as N:LOW:HIGH or as a list of edges, into the edges."""
    from pyhf_mfc.io.limits import BINS

    def edges(text: str) -> list[float]:
        if ":" not in text:
            return [float(edge) for edge in text.split(",")]
        number, *ends = text.split(":")
        # Fractions give 10:0:1 the edge 0.3, where floats would give 0.30000000000000004.
        count, (low, high) = int(number), (Fraction(str(float(end))) for end in ends)
        if not 0 < count <= BINS:
            raise click.BadParameter(f"the number of bins must be from 1 to {BINS:,}.")
        return [float(low + (high - low) * step / count) for step in range(count + 1)]

    try:
        return [edges(text) for text in axes]
    except ValueError:
        raise click.BadParameter("write N:LOW:HIGH, or edges such as 0,50,100,200.") from None


_SAMPLE_OPTIONS = (
    click.option(
        "--data", metavar="SOURCE", multiple=True, required=True, help="The observed data; repeats."
    ),
    click.option(
        "--signal", metavar="SOURCE", multiple=True, required=True, help="The signal; repeats."
    ),
    click.option(
        "--background",
        metavar="[NAME=]SOURCE",
        multiple=True,
        help="A background; repeats, and those of one name are added.  [default NAME: OBJECT]",
    ),
    click.option(
        "--bins",
        metavar="N:LOW:HIGH|EDGES",
        multiple=True,
        callback=_parse_bins,
        help="The bins for trees: 20:0:100, or edges such as 0,50,100,200.",
    ),
    click.option("--weight", metavar="EXPR", help="The event weight in every tree but the data."),
    click.option("--cut", metavar="EXPR", help="Keep the events for which this is true."),
)


sample_options = with_options(_SAMPLE_OPTIONS)


def group_by_name(arguments: Sequence[str]) -> dict[str, list[str]]:
    """The sources of each sample, from arguments of the form ``[NAME=]SOURCE``."""
    from pyhf_mfc.io.files import split_name

    samples: dict[str, list[str]] = {}
    for name, source in map(split_name, arguments):
        samples.setdefault(name, []).append(source)
    return samples
