"""Reading a user's files into workspaces and arrays, and checking them on the way.

    workspace/          pyhf workspaces: load, patch, check, find in an archive, or build
    xml/                HistFactory XML
    samples.py          the binned yields of a sample, from its histograms, trees and tables
    events.py           selecting events from trees and tables
    root.py             ROOT files, and the columns of their trees
    tables.py           text and CSV tables
    cells.py            the numbers in the cells of a table
    yield_tables.py     a table's columns as binned yields
    histograms.py       the histogram objects of other libraries
    root_histograms.py  the buffer and the bin labels of a ROOT histogram
    rebinning.py        merging bins, and matching them between samples
    expressions.py      the formulae that give a variable, a weight or a cut
    operators.py        what the operators of those formulae compute
    files.py            finding files, and decoding text and JSON
    unpacking.py        the JSON files in a tar or zip archive
    records.py          typed values from a JSON document, for saved results
    limits.py           the largest inputs that are accepted
    messages.py         the wording of errors, and the folding of repeated notices

Two conventions hold throughout. ``where`` is what an error message calls the thing that is being
read, such as a file name. A *notice* is a sentence about something doubtful that does not stop the
reading; notices are gathered in a list, and the caller shows them as warnings.
"""
