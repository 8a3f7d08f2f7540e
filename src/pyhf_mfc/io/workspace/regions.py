"""The regions of an analysis, and the workspace that has a channel for each."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import combinations
from typing import Any

import numpy as np

from pyhf_mfc.errors import InputError
from pyhf_mfc.io.messages import Notices, listing
from pyhf_mfc.io.samples import SampleReader
from pyhf_mfc.io.text.tables import TextTable
from pyhf_mfc.io.workspace import systematics
from pyhf_mfc.io.workspace.blinding import PLACEHOLDER, blinded
from pyhf_mfc.io.workspace.checks import check_workspace
from pyhf_mfc.io.workspace.parameters import POI, SIGNAL, NuisanceParameters
from pyhf_mfc.io.workspace.sharing import check_sharing, uses_by_name
from pyhf_mfc.io.workspace.systematics import modifier

# What a region is called if the user gives it no name
DEFAULT_CHANNEL = "channel"


@dataclass(frozen=True)
class Region:
    """All that is given for one region. ``build_workspace`` describes the attributes."""

    name: str
    data: Any
    signal: Any
    backgrounds: Mapping[str, Any]
    variables: Sequence[str] = ()
    bins: Sequence[Any] = ()
    rebin: Sequence[int] = ()
    weight: str | None = None
    cut: str | None = None
    fold_flow: bool = False
    staterror: bool = True
    parameters: NuisanceParameters = field(default_factory=NuisanceParameters)

    @property
    def sources(self) -> dict[str, Any]:
        """The simulated samples by name, starting with the signal if there is one."""
        return {**({} if self.signal is None else {SIGNAL: self.signal}), **self.backgrounds}

    def check(self) -> None:
        """Refuse what is wrong whatever the files hold."""
        if not (isinstance(self.name, str) and self.name.strip()):
            raise InputError(f"{self.name!r} cannot name a region. Give a name such as 'SR'.")
        if SIGNAL in self.backgrounds:
            raise InputError(f"A background cannot be called {SIGNAL!r}. Give it another name.")
        if wrong := [it for it in self.backgrounds if not (isinstance(it, str) and it.strip())]:
            raise InputError(f"{wrong[0]!r} cannot name a background. Give a name such as 'top'.")
        if not self.sources:
            raise InputError(f"The region {self.name!r} expects nothing. Give it a background.")
        if len(self.rebin) and len(self.bins):
            raise InputError("--rebin and --bins both choose the bins. Give one of the two.")
        self.parameters.check(list(self.sources))


@dataclass
class WorkspaceBuilder:
    """Reads regions and writes the workspace, as plain JSON.

    Attributes:
        regions: They become the channels.
        common: The parameters for all regions. Each acts wherever one of its samples is.
        decimal: The decimal mark of text tables, if the user gave one.
        like_cabinetry: Whether to follow cabinetry's conventions for MC errors and shapes.
        notices: Those that ``build`` has added.
    """

    regions: Sequence[Region]
    common: NuisanceParameters = field(default_factory=NuisanceParameters)
    decimal: str | None = None
    like_cabinetry: bool = False
    notices: Notices = field(default_factory=Notices)

    @property
    def _samples(self) -> list[str]:
        return list(dict.fromkeys(name for region in self.regions for name in region.sources))

    def build(self) -> dict[str, Any]:
        """Check the regions, read their samples, and return the workspace."""
        for region in self.regions:
            region.check()
        self.common.check(self._samples)
        tables: dict[str, TextTable] = {}
        readers, channels, observations = {}, [], []
        for region in self.regions:
            reader = readers[region.name] = SampleReader(
                region.variables,
                region.bins,
                region.weight,
                region.cut,
                region.fold_flow,
                rebin=region.rebin,
                decimal=self.decimal,
                notices=self.notices,
                tables=tables,
            )
            observations.append(self._observation(region, reader))
            samples = [self._sample(region, name, reader) for name in region.sources]
            channels.append({"name": region.name, "samples": samples})
            self.notices += reader.yield_tables.notices_on_totals()
        self._check_options_were_used(readers, bool(tables))
        self._note_reused_sources(readers)
        self._note_partly_free_samples(channels)
        # Every region states the same measurement, even one without signal, so that
        # `pyhf combine -j outer` can join workspaces that were built apart.
        workspace = {
            "channels": channels,
            "observations": observations,
            "measurements": [{"name": "measurement", "config": {"poi": POI, "parameters": []}}],
            "version": "1.0.0",
        }
        check_sharing(uses_by_name(channels), [], "the workspace")
        with_data = [region.name for region in self.regions if region.data is not None]
        check_workspace(blinded(workspace, with_data, "the workspace"), "the workspace")
        return workspace

    def _observation(self, region: Region, reader: SampleReader) -> dict[str, Any]:
        if region.data is None:
            return {"name": PLACEHOLDER.format(region.name), "data": [0]}
        counts = reader.observed(region.data, f"the data{self._place(region)}").values
        return {"name": region.name, "data": counts.tolist()}

    def _place(self, region: Region) -> str:
        """What follows a sample's name in messages: its region, if there are several."""
        return f" in {region.name!r}" if len(self.regions) > 1 else ""

    def _variations(self, kind: str, region: Region, sample: str) -> dict[str, Any]:
        """The variations of a sample. The region's own replace common ones of the same name."""
        common = self.common.variations_of(kind, sample, self._samples)
        return common | region.parameters.variations_of(kind, sample, list(region.sources))

    def _sample(self, region: Region, name: str, reader: SampleReader) -> dict[str, Any]:
        """One sample of a channel, with its modifiers."""
        source, title = region.sources[name], f"{name!r}{self._place(region)}"
        nominal = reader.simulated(source, f"sample {title}")
        factors = self.common.factors_of(name, self._samples)
        factors += region.parameters.factors_of(name, list(region.sources))
        factors = [POI] if name == SIGNAL else list(dict.fromkeys(factors))
        modifiers = [modifier(it, "normfactor", None) for it in factors]
        rates = self._variations("normsys", region, name)
        modifiers += [systematics.normsys(key, it, self.notices) for key, it in rates.items()]
        for key, pair in self._variations("histosys", region, name).items():
            if self.like_cabinetry and key in rates:
                raise InputError(
                    f"{key!r} is both a normsys and a histosys of {title}, but --like-cabinetry "
                    "makes a normsys of the histosys too. Scale its sources instead, as in "
                    "FILE:OBJECT:1.1."
                )
            sides = [
                None if it is None else systematics.for_sample(it, name, source) for it in pair
            ]
            modifiers += systematics.histosys(
                reader, key, title, nominal, sides, split=self.like_cabinetry
            )
        if region.staterror:
            for notice in nominal.error_notices:
                # Plain counts, weighted histograms and columns of a table each have their own code.
                self.notices.add(notice.code, notice, notice.subject, key="no MC errors")
        if region.staterror and (nominal.variances.any() or self.like_cabinetry):
            errors = np.sqrt(nominal.variances).tolist()
            modifiers.append(modifier(self._staterror_name(region, name), "staterror", errors))
        return {"name": name, "data": nominal.values.tolist(), "modifiers": modifiers}

    def _staterror_name(self, region: Region, sample: str) -> str:
        """The name holds the region's, so that joined workspaces keep their MC errors apart."""
        if self.like_cabinetry:
            return f"staterror_{region.name}"
        # If the signal shared the backgrounds' parameters, its arbitrary scale would dilute their
        # relative error.
        name = f"staterror_{SIGNAL if sample == SIGNAL else 'background'}"
        return name if region.name == DEFAULT_CHANNEL else f"{name}_{region.name}"

    def _check_options_were_used(self, readers: dict[str, SampleReader], has_tables: bool) -> None:
        """Refuse an option that acted on no sample."""
        if self.decimal is not None and not has_tables:
            raise InputError("--decimal acts on text tables, and no sample is one. Drop it.")
        for region in self.regions:
            given = region.variables or (region.weight, region.cut) != (None, None)
            # Settings that serve the trees of one region may be inherited by another's histograms.
            if given and not any(reader.has_read_tree for reader in readers.values()):
                raise InputError(
                    "--variable, --weight and --cut act on trees and tables of events, and every "
                    "sample is a histogram. Drop them; FILE:OBJECT:NUMBER scales a histogram."
                )

    def _note_reused_sources(self, readers: dict[str, SampleReader]) -> None:
        """Point out a source that gives two regions the same yields."""
        for (one, first), (other, second) in combinations(readers.items(), 2):
            reused = [it for key, it in first.sources_read.items() if key in second.sources_read]
            for where in reused:
                sentence = (
                    f"The regions {one!r} and {other!r} both take the same bins from {where}. "
                    "Give each region its own source or cut, or events count twice."
                )
                self.notices.add("input-suspect", sentence, where, key=("same bins", one, other))

    def _note_partly_free_samples(self, channels: list[dict[str, Any]]) -> None:
        """Point out a sample that is free in one region, and has a fixed rate in another."""
        free: dict[str, dict[str, bool]] = {}
        for channel in channels:
            for sample in channel["samples"]:
                is_free = any(it["type"] == "normfactor" for it in sample["modifiers"])
                free.setdefault(sample["name"], {})[channel["name"]] = is_free
        for name, by_region in free.items():
            if len(set(by_region.values())) > 1:
                fixed = listing(region for region, is_free in by_region.items() if not is_free)
                self.notices.add(
                    "input-suspect",
                    f"The sample {name!r} is free in some regions, but not in {fixed}, so its "
                    "fitted rate does not carry over. Give free outside regions to share it.",
                )
