"""Linear constraints between parameters: their text, and the region that they leave of the prior."""
