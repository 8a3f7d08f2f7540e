"""Yields that were binned elsewhere: a text table with a row for each bin.

``FILE:COLUMN`` names one sample's column. ``tables.py`` reads the text.
"""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from pyhf_mfc._util.arrays import Floats
from pyhf_mfc._util.notices import Notice
from pyhf_mfc.errors import InputError
from pyhf_mfc.io.files import Source, display_name
from pyhf_mfc.io.histograms import Axis, Histogram, checked
from pyhf_mfc.io.messages import Notices, bin_numbers
from pyhf_mfc.io.text.tables import TextTable

# A sample's MC statistical errors stand in the column that has its name with this ending.
_ERROR_ENDING = "_error"


class YieldTables:
    """Reads columns of yields, and keeps them to look for a row of totals."""

    def __init__(self) -> None:
        self._columns: dict[str, dict[str, Floats]] = defaultdict(dict)

    def read(self, table: TextTable, source: Source, notices: Notices) -> Histogram:
        """The column that ``source`` names, as a histogram without edges."""
        where, error_name = str(source), source.name + _ERROR_ENDING
        has_errors = table.has_column(error_name)
        rows, columns = table.read([source.name, *[error_name] * has_errors], notices)
        if not rows:
            raise InputError(f"{where} has no rows. Give one for each bin.")
        values, errors = columns[source.name], columns.get(error_name, np.zeros(rows))
        if (errors < 0).any():
            raise InputError(f"The error of {where} is negative in {bin_numbers(errors < 0)}.")
        self._columns[source.path][source.name] = values
        sentence = (
            f"{where} is a column without errors, so its MC statistical error is left out. Put "
            f"that in a column of the same name with the ending {_ERROR_ENDING!r}."
        )
        notice = None if has_errors else Notice("input-ignored", sentence, where)
        axes = (Axis(np.arange(rows + 1.0), has_edges=False),)
        with_flow = np.pad(values, 1), np.pad(errors**2, 1)
        return checked(Histogram(where, axes, *with_flow, notice))

    def notices_on_totals(self) -> Iterator[Notice]:
        """Point out a last row that is the sum of the others in every column read."""
        for path, columns in self._columns.items():
            rows = np.column_stack(list(columns.values()))
            # In a smaller table, the sums may well agree by chance.
            if len(rows) < 3 or len(columns) < 2 or not rows.any():
                continue
            # A printed table is rounded, so its total may be off by 2 %.
            if np.allclose(rows[-1], rows[:-1].sum(axis=0), rtol=0.02, atol=0):
                yield Notice(
                    "input-suspect",
                    f"The last row of {display_name(path)} is the sum of the others, and was read "
                    "as a bin. If it is their total, remove it.",
                )
