"""An alea model and its data, from their files."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

from pyhf_mfc.errors import InputError
from pyhf_mfc.io.alea.events import count_events, measured_values
from pyhf_mfc.io.alea.parameters import Parameter
from pyhf_mfc.io.alea.terms import Config, Term, load_config, read_config
from pyhf_mfc.io.files import Location, display_name
from pyhf_mfc.io.messages import Notices, listing, warn_caller
from pyhf_mfc.models.alea.model import AleaModel
from pyhf_mfc.models.minuit import MinuitModel

# What alea's examples and XENON's releases call the signal's rate.
_SIGNAL_RATES = ("wimp_rate_multiplier", "signal_rate_multiplier")
# The default of alea, and of ``interval``
_USUAL_CL = 0.9


def read_alea(
    config: Location,
    data: Mapping[str, Any],
    values: Mapping[str, float | str] | None = None,
    *,
    poi: str | None = None,
    template_path: Location | None = None,
    decimal: str | None = None,
) -> tuple[Any, MinuitModel]:
    """Read an alea model, its HDF5 templates and the observed events. It needs the ``alea`` extra.

    Args:
        config: The model's YAML file. Templates are looked for from its folder.
        data: The events, by the name of each likelihood term: a text table, ``"FILE:TREE"`` or a
            list of these; a dict, data frame or structured array with a column for each axis of
            the term; or an array of the shape ``(events, axes)``. As in alea, the key
            ``"ancillary"`` may give the constraints' measured values, by parameter name.
        values: Nominal values in place of the file's, such as ``{"wimp_mass": 6}``.
        poi: The signal's rate multiplier. By default it is the only fitted one without an
            uncertainty, or else ``wimp_rate_multiplier`` or ``signal_rate_multiplier``.
        template_path: A further folder of templates, as in alea.
        decimal: ``"."`` or ``","``, for a table in which a number such as 1,234 is ambiguous.

    Returns:
        The data and the model, for ``interval`` and the other functions that take them.

    Raises:
        InputError: If a file is missing or cannot be read, the model uses a part of alea that is
            not supported, or the events do not fit its terms.

    Warns:
        MFCWarning: If events or lines were left out, or a setting does not do what it seems to.
            That goes for a ``confidence_level`` other than 0.9: pass it to ``interval`` as ``cl``.

    Example:
        A signal in the second of two bins, over a background of 10 and 1 events:

        >>> import pathlib, tempfile, h5py, pyhf_mfc as mfc
        >>> text = '''
        ... parameter_definition:
        ...   years: {nominal_value: 1, ptype: livetime, fittable: false}
        ...   wimp_rate_multiplier: {nominal_value: 1, ptype: rate}
        ...   er_rate_multiplier: {nominal_value: 1, ptype: rate, uncertainty: 0.1}
        ... likelihood_config:
        ...   likelihood_terms:
        ...   - name: run
        ...     likelihood_type: blueice.likelihood.BinnedLogLikelihood
        ...     analysis_space: [energy: 0 1 2]
        ...     livetime_parameter: years
        ...     sources:
        ...     - {name: er, histname: er, parameters: [er_rate_multiplier],
        ...        template_filename: all.h5}
        ...     - {name: wimp, histname: wimp, parameters: [wimp_rate_multiplier],
        ...        template_filename: all.h5}
        ... '''
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     with h5py.File(f"{folder}/all.h5", "w") as file:
        ...         file["bins/0"] = [0, 1, 2]
        ...         file["templates/er"], file["templates/wimp"] = [10, 1], [0, 1]
        ...     _ = pathlib.Path(folder, "model.yaml").write_text(text)
        ...     data, model = mfc.read_alea(f"{folder}/model.yaml", {"run": [0.5] * 10 + [1.5] * 4})
        >>> print(f"{mfc.signed_ratio(0.0, data, model):.1f}")
        5.0
    """
    if not isinstance(config, str | os.PathLike) or not isinstance(values, Mapping | None):
        raise InputError("Give the path of a YAML file, and values as a dict by parameter name.")
    if not isinstance(template_path, str | os.PathLike | None):
        raise InputError("template_path must be the path of one folder.")
    loaded = load_config(config, template_path)
    dataset, model, notices = load_alea(loaded, data, values, poi, decimal)
    if loaded.cl not in (None, _USUAL_CL):
        notices.add(
            "input-ignored",
            f"{display_name(config)} has a 'confidence_level' of {loaded.cl}, which is no part of "
            f"the model. Pass cl={loaded.cl} wherever you compute an interval.",
        )
    warn_caller(notices)
    return dataset, model


def load_alea(
    config: Config,
    data: Mapping[str, Any],
    values: Mapping[str, float | str] | None,
    poi: str | None,
    decimal: str | None,
) -> tuple[Any, MinuitModel, Notices]:
    """Do the work of ``read_alea``, but return the warnings too, for the command."""
    notices = Notices()
    parameters, terms = read_config(config, values or {}, notices)
    model = AleaModel(parameters, terms, _chosen_poi(poi, parameters, terms))
    counts = count_events(terms, data, decimal, notices)
    constrained = [parameters[model.parameters[i]] for i in model.likelihood.constrained]
    return model.likelihood.dataset(counts, measured_values(data, constrained)), model, notices


def _chosen_poi(poi: str | None, parameters: Mapping[str, Parameter], terms: Sequence[Term]) -> str:
    """The POI, which an alea model does not name itself."""
    rates = {source.factors[0] for term in terms for source in term.sources}
    free = [
        key for key, it in parameters.items() if key in rates and it.fitted and not it.constraint
    ]
    likely = free if len(free) == 1 else [name for name in free if name in _SIGNAL_RATES]
    if poi is None and len(likely) == 1:
        return likely[0]
    if poi is None or poi not in free:
        fault = "The model does not say which is the POI" if poi is None else f"{poi!r} is no POI"
        raise InputError(
            f"{fault}. Give poi (--poi) the signal's rate multiplier, which must be fittable and "
            f"have no 'uncertainty'. The model's are: {listing(free)}."
        )
    return poi
