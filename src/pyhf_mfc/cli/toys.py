"""The commands for toy files."""

import json
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from pyhf_mfc.cli.inputs import WorkspaceInput, workspace_options
from pyhf_mfc.cli.options import LEVELS, PYHF, TOYS, python_options, with_options
from pyhf_mfc.errors import InputError

if TYPE_CHECKING:
    from pyhf_mfc.toys.storage.collection import Toys


@click.command()
@workspace_options
@click.option(
    "--output-file", metavar="FILE", required=True, help="The toy file to write or resume."
)
@with_options(LEVELS, TOYS, PYHF)
def toys(workspace: WorkspaceInput, output_file: str, **flags: Any) -> None:
    """Throw toys into a file. Give each job of an array its own --seed and file."""
    from pyhf_mfc.api import throw_toys
    from pyhf_mfc.toys.storage.collection import load_toys, pools_of

    if flags["seed"] is not None and Path(output_file).exists():
        seeds = pools_of(load_toys(output_file)).seeds
        if flags["seed"] not in seeds:
            raise InputError(
                f"{output_file} holds the toys of another job (seed {seeds[0]}). Give each seed "
                "its own file, and merge them."
            )
    loaded = workspace.load()
    for notice in loaded.notices:
        click.echo(f"Warning: {notice}", err=True)
    with python_options(flags) as options:
        _describe(throw_toys(loaded.data, loaded.model, toys=output_file, **options), output_file)


@click.command()
@click.argument("files", nargs=-1, required=True)
@click.option("--output-file", metavar="FILE", required=True, help="The toy file to write.")
def merge(files: tuple[str, ...], output_file: str) -> None:
    """Combine toy files that were thrown with different seeds."""
    from pyhf_mfc._util.memory import require_memory
    from pyhf_mfc.toys.storage.collection import load_toys, merge_toys, pools_of

    size = sum(path.stat().st_size for path in map(Path, files) if path.is_file())
    # The toys are held once as they were read, and once more to be written.
    require_memory(2 * size, "Merging these files", "Merge fewer, or use a larger machine.")
    merged = merge_toys(files)
    if Path(output_file).exists():
        present = pools_of(load_toys(output_file))
        kept = pools_of(merged)
        lost = present.finished().keys() - kept.finished().keys()
        if lost or present.fingerprint.model != kept.fingerprint.model:
            raise InputError(
                f"{output_file} holds toys that the merged files do not, and they would be lost. "
                "Write to another file."
            )
    merged.save(output_file)
    _describe(merged, output_file)


def _describe(thrown: "Toys", path: str) -> None:
    """Say what a toy file holds, in words and as JSON."""
    from pyhf_mfc.toys.storage.collection import pools_of

    pools = pools_of(thrown)
    failed = sum(int(batch.failed.sum()) for batch in pools.finished().values())
    click.echo(f"{path} holds {len(thrown):,} toys.", err=True)
    click.echo(json.dumps({"ntoys": len(thrown), "failed_toys": failed, "seeds": pools.seeds}))
