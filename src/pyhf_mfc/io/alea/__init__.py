"""alea's models (github.com/XENONnT/alea), read without alea.

document.py    the YAML file, its keys, and strings such as ``np.linspace(0, 1, 4)``
parameters.py  its ``parameter_definition``
terms.py       its ``likelihood_config``: the terms, their sources, and the grids of anchors
templates.py   the histograms in HDF5 files
events.py      the observed events, counted in the bins of each term
"""
