"""Reading a user's files into workspaces and arrays, and checking them on the way.

    workspace/      pyhf workspaces: load, patch, check or build
    archive/        those in a tar or zip archive
    xml/            HistFactory XML
    alea/           alea's models
    root/           ROOT files
    text/           text and CSV tables
    formulas/       the formulae that give a variable, a weight or a cut
    samples.py      the binned yields of a sample, from its histograms, trees and tables
    events.py       selecting events from trees and tables
    histograms.py   the histogram objects of other libraries
    axis_order.py   finding axes that are swapped, by their names
    rebinning.py    merging bins, and matching them between samples
    files.py        finding files, and decoding text and JSON
    records.py      typed values from a JSON document, for saved results
    limits.py       the largest inputs that are accepted
    messages.py     the wording of errors, and the folding of repeated notices

Two conventions hold throughout. ``where`` is what an error message calls the thing that is being
read, such as a file name. A *notice* is a sentence about a problem that does not stop the reading.
Each has a code. They are gathered in a ``Notices``, and the caller shows them as warnings.
"""
