"""A small invented alea model, which the tests change and write to a folder."""

import h5py
import numpy as np
import yaml

import pyhf_mfc as mfc

EDGES = [0.0, 1.0, 3.0], [0.0, 0.5, 1.0, 2.0]
EVENTS = np.array([[0.5, 0.2], [0.5, 0.3], [0.7, 1.5], [2.0, 0.7], [2.5, 1.1], [1.0, 0.5]])
BINNED = "blueice.likelihood.BinnedLogLikelihood"
MODEL = """
parameter_definition:
  mass: {nominal_value: 10, fittable: false}
  years: {nominal_value: 2, ptype: livetime, fittable: false}
  wimp_rate_multiplier: {nominal_value: 1, ptype: rate, fit_limits: [0, null]}
  er_rate_multiplier: {nominal_value: 2, ptype: rate, uncertainty: 0.1, relative_uncertainty: true}
  eff: {nominal_value: 1, ptype: efficiency, uncertainty: 0.2, fit_limits: [0.5, 1.5]}
  x: {nominal_value: 0, ptype: shape, uncertainty: 1, blueice_anchors: [-1, 0, 2]}
  y:
    nominal_value: 0
    ptype: shape
    uncertainty: stats.uniform(loc=0, scale=0.8)
    blueice_anchors: np.arange(2)
likelihood_config:
  likelihood_terms:
  - name: run
    default_source_class: alea.template_source.TemplateSource
    likelihood_type: blueice.likelihood.UnbinnedLogLikelihood
    analysis_space:
    - a: 0 1 3
    - b: [0, 0.5, 1, 2]
    livetime_parameter: years
    sources:
    - name: er
      template_filename: all.h5
      histname: er_{x}_{y:.1f}
      parameters: [er_rate_multiplier, x, y]
      named_parameters: [x, y]
    - name: wimp
      template_filename: all.h5
      histname: wimp_{mass:d}
      parameters: [wimp_rate_multiplier, eff, mass]
      named_parameters: [mass]
      efficiency_name: eff
"""


def templates():
    ramp = np.arange(1.0, 7.0).reshape(2, 3)
    found = {f"wimp_{mass}": 10 / mass * ramp[::-1, ::-1] ** 2 / 90 for mass in (10, 20)}
    return found | {
        f"er_{x}_{y:.1f}": 0.1 * ramp ** (1 + 0.3 * x) + 0.2 * y for x in (-1, 0, 2) for y in (0, 1)
    }


class Search:
    """The model's blocks and templates by short names, to be changed before it is read."""

    def __init__(self, folder):
        self.folder, self.path = folder, folder / "model.yaml"
        self.document, self.templates = yaml.safe_load(MODEL), templates()
        self.edges, self.axes = list(EDGES), ["a", "b"]
        self.parameters = self.document["parameter_definition"]
        self.likelihood = self.document["likelihood_config"]
        [self.term] = self.likelihood["likelihood_terms"]
        self.er, self.wimp = self.term["sources"]

    def write(self):
        self.path.write_text(yaml.safe_dump(self.document, sort_keys=False))
        with h5py.File(self.folder / "all.h5", "w") as file:
            for index, (edges, name) in enumerate(zip(self.edges, self.axes, strict=True)):
                file[f"bins/{index}"] = edges
                file[f"bins/{index}"].attrs["name"] = name
            for name, contents in self.templates.items():
                file[f"templates/{name}"] = contents
        return self.path

    def read(self, events=EVENTS, values=None, **options):
        return mfc.read_alea(self.write(), {"run": events}, values, **options)


POINT = {"wimp_rate_multiplier": 1.5, "er_rate_multiplier": 1.8, "eff": 0.9, "x": 0.7, "y": 0.25}


def log_likelihood(data, model, **point):
    """ln L at POINT, without the time that compiling takes."""
    point = POINT | point
    return -model.likelihood.cost(data)(*(float(point[name]) for name in model.parameters)) / 2


def as_binned(search):
    search.term["likelihood_type"] = BINNED


def with_two_runs(search):
    search.parameters["days"] = {"nominal_value": 0.5, "ptype": "livetime", "uncertainty": 0.1}
    second = {"name": "later", "likelihood_type": BINNED, "livetime_parameter": "days"}
    search.likelihood["likelihood_terms"].append(search.term | second)


def scaled(search):
    search.term["histogram_scale_factor"] = 3
    search.wimp |= {"normalise_template": True, "histogram_scale_factor": 0.5}


def sliced(search):
    search.term["slice_args"] = {"slice_axis": "b", "slice_axis_limits": [0.1, 0.5]}
    search.term["analysis_space"][1] = {"b": "0, 0.5, 1"}


def summed(search):
    search.term["slice_args"] = [{"slice_axis": "a", "sum_axis": True}]
    del search.term["analysis_space"][0]


def logarithmic(search):
    search.edges[1] = [-1.0, 0.0, 1.0, 2.0]
    search.term |= {"log10_bins": [1]}
    search.term["analysis_space"][1] = {"b": "np.geomspace(0.1, 100, num=4)"}


def conditional(search):
    search.parameters["eff"] |= {
        "conditioning_parameter_name": "mass",
        "uncertainty": {10: 0.05, 20: 0.3},
    }


def with_an_outlier(search):
    for contents in search.templates.values():
        contents[0, 2] = 0
    search.templates["er_-1_0.0"][0, 2] = 1


def with_many_bins(search):
    search.edges[0] = np.linspace(0, 3, 101)
    search.term["analysis_space"][0] = {"a": "np.linspace(0, 3, 101)"}
    slope = np.linspace(0.01, 0.03, 100)[:, None]
    search.templates = {key: slope * it.repeat(50, axis=0) for key, it in search.templates.items()}


def events_for(search):
    """Those of EVENTS that lie in the first term, for every term."""
    axes = [next(iter(axis)) for axis in search.term["analysis_space"]]
    events = EVENTS[EVENTS[:, 1] < 1] if isinstance(search.term.get("slice_args"), dict) else EVENTS
    table = np.rec.fromarrays([events[:, "ab".index(axis)] for axis in axes], names=axes)
    return {term["name"]: table for term in search.likelihood["likelihood_terms"]}
