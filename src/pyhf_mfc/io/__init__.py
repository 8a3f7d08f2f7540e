"""Reading a user's files into workspaces and arrays, and checking them on the way.

    workspace/      pyhf workspaces: load, patch, check, or build one from samples
    xml/            HistFactory XML
    samples.py      the binned yields of a sample, from its histograms and trees
    events.py       selecting events from trees and tables
    root.py         ROOT files, and the columns of their trees
    tables.py       text and CSV tables
    histograms.py   the histogram objects of other libraries
    expressions.py  the formulae that give a variable, a weight or a cut
    files.py        finding files, and decoding text and JSON
    limits.py       the largest inputs that are accepted
    messages.py     helpers for the wording of errors

Two conventions hold throughout. ``where`` is what an error message calls the thing that is being
read, such as a file name. A *notice* is a sentence about something doubtful that does not stop the
reading; notices are gathered in a list, and the caller shows them as warnings.
"""
