"""HistFactory XML: converting it with pyhf, and finding where pyhf reads it unlike ROOT."""
