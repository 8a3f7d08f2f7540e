"""The minimisers that several kinds of model share."""
