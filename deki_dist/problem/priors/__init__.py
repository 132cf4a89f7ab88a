"""Priors: the maps from whitened coordinates to parameters in the user's units."""
