"""`sample`: running draws from the prior, or the user's own sets, before any fit."""
