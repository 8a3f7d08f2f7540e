"""alea's models (github.com/XENONnT/alea), read without alea.

document.py    the YAML file, its keys, and strings such as ``np.linspace(0, 1, 4)``
parameters.py  its ``parameter_definition``
terms.py       its ``likelihood_config``, which has a term for each data set
sources.py     the signal and the backgrounds of a term, on their grids of anchors
templates.py   the histograms in HDF5 files
events.py      the data: events counted in the bins of each term, and measured values
"""
