"""The results, in the files that the scripts of PEST users read."""
