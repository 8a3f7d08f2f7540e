"""HistFactory XML, read as ROOT's hist2workspace reads it.

    convert.py       parsing the files, and joining the parts below into a workspace
    paths.py         finding the files
    elements.py      the elements and attributes that ROOT knows, and reading their values
    lookup.py        finding the histograms that the XML names
    parameters.py    the parameters, by ROOT's names and by pyhf's
    channels.py      a <Channel> as pyhf's samples and modifiers
    per_bin.py       <StatError> and <ShapeSys>, whose factors may be shared by samples
    clipping.py      the notice on samples that ROOT clips at zero
    measurements.py  a <Measurement> as pyhf's parameter settings

``pyhf.readxml`` does not convert the files, because it builds another model than ROOT: it has other
defaults, looks for histograms in other folders, and ignores the types of constraint. Where the two
agree, the workspace is the same as pyhf's, so that patches that were made for that one still fit.

What pyhf cannot express gets a notice or is refused. docs/files.md has the list, and
validation/root_histfactory.py checks it against ROOT.
"""
