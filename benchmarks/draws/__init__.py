"""Posterior draws against references that do not use our method, with ES-MDA beside them."""
