"""Figures that need no run folder, and so serve both the report and a notebook."""
