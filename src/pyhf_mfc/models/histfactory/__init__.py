"""The compiled HistFactory likelihood and its fitter."""
