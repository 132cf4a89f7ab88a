"""Pairs of a real simulator and a coarse model, whose least loss is known without the product."""
