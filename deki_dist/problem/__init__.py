"""What is to be fitted: priors, observations, noise and the files that describe them."""
