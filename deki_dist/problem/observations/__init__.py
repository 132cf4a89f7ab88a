"""The observations: their uses, their sites and times, and how a model's series are matched to them."""
