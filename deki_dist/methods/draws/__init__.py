"""Posterior draws, each of which is run. They start from the fit's Jacobian, and are corrected by real runs."""
