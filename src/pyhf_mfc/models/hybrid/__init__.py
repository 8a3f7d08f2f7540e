"""A model's constraint terms, and the toys that draw nuisance parameters from them."""
