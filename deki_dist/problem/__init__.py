"""The mathematics of what is to be fitted: priors, observations and noise. Nothing here reads a file."""
