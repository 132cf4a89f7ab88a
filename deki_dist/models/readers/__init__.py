"""Readers of the files in which a command prints its outputs."""
