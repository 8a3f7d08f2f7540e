"""Workspaces before unblinding: all counts are dropped unread, but for those of named channels."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

from pyhf_mfc.errors import InputError
from pyhf_mfc.io.messages import nearest

# pyhf's schema needs an observation. So a channel without data gets one under this other name,
# which no program takes for the channel's own.
PLACEHOLDER = "blinded: {}"


@dataclass(frozen=True)
class Unblinded:
    """The counts that may be read, and a model in which only their channels expect events."""

    channels: tuple[str, ...]
    data: list[float]
    model: Any
    parameters: frozenset[str]
    """The names of the parameters that act in those channels."""


def blinded(workspace: Any, unblind: Collection[str], where: str) -> Any:
    """Return the workspace with counts of zero in all channels but those in ``unblind``."""
    try:
        bins = {it["name"]: len(it["samples"][0]["data"]) for it in workspace["channels"]}
        given = workspace.get("observations", []) if unblind else []
        kept = [it for it in given if it["name"] in unblind]
    except (IndexError, KeyError, TypeError):
        return workspace  # It is malformed, and its check will say where.
    for name in unblind:
        if name not in bins:
            raise InputError(
                f"{where} has no channel {name!r} to unblind. It has "
                f"{nearest(name, map(str, bins))}."
            )
        if not any(it["name"] == name for it in kept):
            raise InputError(
                f"There is no observation for channel {name!r} of {where}. Add one, or do not "
                "unblind it."
            )
    zeros = [{"name": name, "data": [0] * n} for name, n in bins.items() if name not in unblind]
    return {**workspace, "observations": [*kept, *zeros] or given}


def emptied(channel: dict[str, Any]) -> dict[str, Any]:
    """Return a channel that expects no events, and so has no say in a fit.

    Leaving it out instead would renumber the parameters that it shares bin by bin with others.
    """

    def zeros(data: Any) -> Any:
        if isinstance(data, dict):
            return {key: zeros(it) for key, it in data.items()}
        return [0.0] * len(data) if isinstance(data, list) else data

    samples = [
        sample
        | {
            "data": zeros(sample["data"]),
            "modifiers": [it | {"data": zeros(it["data"])} for it in sample["modifiers"]],
        }
        for sample in channel["samples"]
    ]
    return channel | {"samples": samples}
