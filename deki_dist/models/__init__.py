"""Adapters for a user's simulator: Python callables and executables."""
