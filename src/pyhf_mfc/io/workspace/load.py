"""Loading a JSON or XML workspace, applying its patches, and building the pyhf model and data."""

import logging
import os
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyhf

from pyhf_mfc._util.arguments import number
from pyhf_mfc._util.notices import Notice
from pyhf_mfc.errors import InputError
from pyhf_mfc.io.archive.choosing import Wanted, read_archive
from pyhf_mfc.io.archive.unpacking import is_archive
from pyhf_mfc.io.files import (
    Location,
    decode,
    display_name,
    is_root,
    parse_json,
    read_raw,
    uncompressed,
)
from pyhf_mfc.io.messages import Notices, brief, listing, nearest
from pyhf_mfc.io.workspace.blinding import Unblinded, blinded, emptied
from pyhf_mfc.io.workspace.checks import check_workspace
from pyhf_mfc.io.workspace.patches import (
    Patch,
    Patchset,
    modifier_names,
    read_patch,
    read_patchset,
    require_kind,
)
from pyhf_mfc.io.workspace.sharing import ONE_PARAMETER_PER_BIN, Use, check_sharing, uses_by_name

# Pairs of a local path and the path in a HistFactory XML file that it replaces.
Mounts = Sequence[tuple[Location, Location]]


@dataclass(frozen=True)
class LoadedWorkspace:
    """A ``pyhf.Model``, its main and auxiliary data, and notices about the files they came from.

    If the workspace was loaded blind, ``unblinded`` has the channels that may be read, if any.
    """

    data: list[float]
    model: Any
    notices: tuple[Notice, ...]
    unblinded: Unblinded | None = None


@dataclass(frozen=True)
class WorkspaceFiles:
    """A workspace and its patches, read once so that a scan can build many models from them.

    Attributes:
        where: What messages call the workspace.
        workspace: Its JSON document, before any patch.
        patches: The single patches, which are applied to every model.
        patchset: The signal hypotheses, of which ``load`` applies one.
        measurement: The name of the measurement to use; None for the first.
        notices: Those about the files.
        clip_sample_data: pyhf's floor under each sample's yield in each bin; None for none.
        poi: The parameter of interest; None for the measurement's.
        unblind: If not None, the counts of all other channels than these are dropped unread.
        passed: The parts that have been checked, so that a shared background is checked once.
    """

    where: str
    workspace: dict[str, Any]
    patches: tuple[Patch, ...]
    patchset: Patchset | None
    measurement: str | None
    notices: tuple[Notice, ...]
    clip_sample_data: float | None = None
    poi: str | None = None
    unblind: tuple[str, ...] | None = None
    passed: set[object] = field(default_factory=set, repr=False, compare=False)

    def __post_init__(self) -> None:
        if self.clip_sample_data is not None:
            floor = number("clip_sample_data", self.clip_sample_data, hint="such as 0")
            object.__setattr__(self, "clip_sample_data", floor)

    def load(self, name: str | None = None) -> LoadedWorkspace:
        """Apply the patchset's patch ``name``, then the single patches, and build the model."""
        if name is not None and self.patchset is None:
            raise InputError("--name chooses a patch of a patchset. Give --patchset too.")
        patches = [self.patchset.find(name), *self.patches] if self.patchset else self.patches
        workspace = self.workspace
        for patch in patches:
            workspace = patch.apply(workspace, _index_of(self.measurement, workspace) or 0)
        where = f"{self.where} (patched)" if patches else self.where
        if self.unblind is not None:
            workspace = blinded(workspace, self.unblind, where)
        check_workspace(workspace, where, self.passed)
        notices = Notices()
        notices += self.notices

        names = [measurement["name"] for measurement in workspace["measurements"]]
        index = _index_of(self.measurement, workspace)
        if index is None and self.measurement is not None:
            raise InputError(
                f"{where} has no measurement {self.measurement!r}. "
                f"Give --measurement one of {nearest(self.measurement, names)}."
            )
        if index is None and len(names) > 1:
            notices.add(
                "input-assumed",
                f"The first of the measurements {listing(names)} was used; "
                "--measurement chooses another.",
            )
        config = workspace["measurements"][index or 0]["config"]
        uses = uses_by_name(workspace["channels"])
        check_sharing(uses, config["parameters"], where)
        poi = config["poi"] if self.poi is None else self.poi
        _check_poi(poi, uses, where, patched=bool(patches))
        _check_lumi(uses, config["parameters"], where)
        # The model warns of settings that match no parameter. Those for a modifier that a patch
        # removes, or that only other patches add, are no mistake, and so are left out.
        settings = [
            setting
            for setting in config["parameters"]
            if setting["name"] in uses or not (patches and self._is_used_elsewhere(setting["name"]))
        ]
        specification = {"channels": workspace["channels"], "parameters": settings}
        if patches:
            # A patched workspace is a copy already.
            specification = _Uncopied(specification)
        model = _build_model(specification, poi, self.clip_sample_data, where)
        if (former := config["poi"]) != poi and former in uses:
            is_fixed = model.config.param_set(former).suggested_fixed[0]
            fate = "stays fixed" if is_fixed else "is fitted as a nuisance parameter"
            sentence = f"The result is for {poi!r}; the measurement's own POI {former!r} {fate}."
            notices.add("input-assumed", sentence)
        observed = {entry["name"]: entry["data"] for entry in workspace["observations"]}
        counts = [count for channel in model.config.channels for count in observed[channel]]
        data = [*counts, *model.config.auxdata]
        unblinded = self._unblinded(specification, poi, counts, where) if self.unblind else None
        return LoadedWorkspace(data, model, tuple(dict.fromkeys(notices)), unblinded)

    def _unblinded(
        self, specification: dict[str, Any], poi: str, counts: list[float], where: str
    ) -> Unblinded:
        names = tuple(dict.fromkeys(self.unblind or ()))
        channels = [it if it["name"] in names else emptied(it) for it in specification["channels"]]
        emptied_model = {**specification, "channels": channels}
        model = _build_model(emptied_model, poi, self.clip_sample_data, where)
        config, acting = model.config, uses_by_name([it for it in channels if it["name"] in names])
        parameters = frozenset(
            it for key in acting for it in config.par_names[config.par_slice(key)]
        )
        return Unblinded(names, [*counts, *config.auxdata], model, parameters)

    def _is_used_elsewhere(self, name: str) -> bool:
        """Whether a modifier has this name before the patches, or in any patch of the patchset."""
        if self.patchset and name in self.patchset.modifiers:
            return True
        return name in modifier_names(self.workspace.get("channels"))


class _Uncopied(dict[str, Any]):
    """A specification that ``pyhf.Model`` may keep. Copying it would take most of pyhf's time."""

    def __deepcopy__(self, _memo: Any) -> dict[str, Any]:
        return dict(self)


def _index_of(measurement: str | None, workspace: Any) -> int | None:
    """The position of the named measurement in the workspace; None if it is not there."""
    try:
        return [entry["name"] for entry in workspace["measurements"]].index(measurement)
    except (KeyError, TypeError, ValueError):
        return None  # No error yet, because a patch may still supply what is missing.


def _check_poi(poi: str, uses: dict[str, list[Use]], where: str, *, patched: bool) -> None:
    """Refuse a parameter of interest that is not the sole parameter of some modifier."""
    name = poi if poi in uses else poi.rpartition("[")[0]
    per_bin = [use for use in uses.get(name, []) if use.kind in ONE_PARAMETER_PER_BIN]
    if per_bin and (name != poi or per_bin[0].bins > 1):
        raise InputError(
            f"The parameter of interest of {where} is {poi!r}, but the {per_bin[0].kind} {name!r} "
            "is a vector with a parameter for each bin, and a vector or an element of a vector "
            "cannot be the POI. Make that bin's signal a sample of its own, with a normfactor."
        )
    if poi in uses:
        return
    factors = nearest(poi, [it for it, places in uses.items() if places[0].kind == "normfactor"])
    if not poi:
        raise InputError(
            f"The measurement of {where} names no parameter of interest. Give --poi one of "
            f"the normalisation factors: {factors}."
        )
    remedy = (
        "The patch adds no signal: choose another"
        if patched
        else "If it is background-only, add a signal with -p, or with --patchset and --name"
    )
    raise InputError(
        f"No sample of {where} depends on the parameter of interest {poi!r}. {remedy}, or "
        f"give --poi another (normalisation factors: {factors})."
    )


def _check_lumi(uses: dict[str, list[Use]], settings: list[dict[str, Any]], where: str) -> None:
    """Refuse a lumi modifier that lacks settings, for which pyhf has no defaults."""
    given = {key for it in settings if it["name"] == "lumi" for key in it}
    missing = sorted({"auxdata", "bounds", "inits", "sigmas"} - given)
    if missing and any(use.kind == "lumi" for use in uses.get("lumi", [])):
        raise InputError(
            f"{where} has a lumi modifier. Add {listing(missing)} for 'lumi' to the "
            "measurement's parameters."
        )


def _build_model(specification: dict[str, Any], poi: str, clip: float | None, where: str) -> Any:
    """Build the ``pyhf.Model``, without pyhf's validation, which ``check_workspace`` has done."""

    def is_shown(record: logging.LogRecord) -> bool:
        """Drop pyhf's warning of the clip that the user asked for, which a scan would repeat."""
        return not record.getMessage().startswith("Clipping expected data")

    logger = logging.getLogger("pyhf.pdf")
    logger.addFilter(is_shown)
    try:
        # A normsys factor of zero makes NumPy warn here. The model's own checks report it by name.
        with np.errstate(all="ignore"):
            return pyhf.Model(specification, poi_name=poi, validate=False, clip_sample_data=clip)
    except Exception as error:  # pyhf's errors have no common base, and some are assertions.
        raise InputError(f"pyhf cannot build a model from {where}: {brief(error, 300)}.") from error
    finally:
        logger.removeFilter(is_shown)


def read_workspace_files(
    source: Location,
    *,
    patches: Sequence[Location] = (),
    patchset: Location | None = None,
    measurement: str | None = None,
    poi: str | None = None,
    basedir: Location | None = None,
    mounts: Mounts = (),
    ignore_digest: bool = False,
    clip_sample_data: float | None = None,
    member: str | None = None,
    names: Sequence[str] = (),
    wanted: Wanted = "one",
) -> WorkspaceFiles:
    """Read a workspace in JSON, XML or an archive, and its patches, without building a model yet.

    Args:
        source: The workspace. It, or one of the other files, may be ``-`` for standard input.
        patches: Files of single JSON patches, in the order in which they apply.
        patchset: The file of a pyhf patchset.
        measurement: The name of the measurement to use; by default the first.
        poi: The parameter of interest; by default the measurement's.
        basedir: The folder in which the relative paths of an XML file start.
        mounts: Pairs of a local path and the path in the XML that it replaces.
        ignore_digest: Whether to accept a patchset that was made for another workspace.
        clip_sample_data: As for ``pyhf.Model``.
        member: The folder or file to take from an archive.
        names: The patches that will be loaded, which choose among an archive's patchsets.
        wanted: How many of an archive's own hypotheses will be loaded.
    """
    if [os.fspath(it) for it in (source, *patches, patchset or "")].count("-") > 1:
        raise InputError("Only one file can come from standard input. Give the others by name.")
    content, where = read_raw(source), display_name(source)
    if is_archive(content):
        if basedir is not None or mounts:
            raise _not_xml(where)
        if patchset is not None and os.fspath(patchset) == os.fspath(source):
            patchset = None
        # The user's own signal takes the place of the archive's.
        if patchset is not None or (patches and wanted == "one" and not names):
            wanted, names = "none", ()
        where, workspace, hypotheses, notices = read_archive(content, where, member, names, wanted)
    elif member is not None:
        raise InputError(f"--member is for an archive, which {where} is not. Leave it out.")
    else:
        content, hypotheses = uncompressed(content, where), None
        clipped = clip_sample_data == 0
        workspace, notices = _parse(content, source, basedir, mounts, measurement, poi, clipped)

    if patchset is not None:
        hypotheses = read_patchset(patchset)
    if hypotheses and not hypotheses.was_made_for(workspace):
        mismatch = f"The digest in {hypotheses.where} is not that of {where}"
        if not ignore_digest:
            raise InputError(
                f"{mismatch}, so its patches may put the signal in the wrong place. Use the "
                "workspace it was made for, or go on with --ignore-digest."
            )
        sentence = f"{mismatch}; check that the patches were made for this workspace."
        notices.add("input-suspect", sentence)
    singles = tuple(map(read_patch, patches))
    return WorkspaceFiles(
        where, workspace, singles, hypotheses, measurement, tuple(notices), clip_sample_data, poi
    )


def _parse(
    content: bytes,
    source: Location,
    basedir: Location | None,
    mounts: Mounts,
    measurement: str | None,
    poi: str | None,
    clipped: bool,
) -> tuple[dict[str, Any], Notices]:
    """Return the workspace in a JSON or XML file, and notices about it."""
    where = display_name(source)
    if is_root(content):
        raise InputError(
            f"{where} is a ROOT file. Make a workspace of its histograms or trees with `pyhf-mfc "
            "workspace`. A RooWorkspace cannot be read: give the HistFactory XML it was made "
            "from, which Measurement::PrintXML writes in ROOT."
        )
    start = decode(content[:4096], where, errors="replace").lstrip()
    if start.lower().startswith(("<!doctype html", "<html")):
        raise InputError(f"{where} is a web page. Download the file that the page links to.")
    if start.startswith("<"):
        # Imported here, because it imports uproot, which is slow and which JSON does not need.
        from pyhf_mfc.io.xml.convert import read_histfactory

        return read_histfactory(content, source, basedir, mounts, measurement, poi, clipped)
    if basedir is not None or mounts:
        raise _not_xml(where)
    workspace = parse_json(content, where)
    require_kind(workspace, "workspace", where)
    return workspace, Notices()


def _not_xml(where: str) -> InputError:
    return InputError(f"--basedir and --mount are for XML, which {where} is not. Drop them.")


def load_workspace(source: Location, *, name: str | None = None, **options: Any) -> LoadedWorkspace:
    """Build the model and data of the patch ``name``, with ``read_workspace_files``' options."""
    return read_workspace_files(source, names=() if name is None else (name,), **options).load(name)
