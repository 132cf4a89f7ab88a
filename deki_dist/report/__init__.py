"""Showing a calibration: `Result` with its tables, and the files, plots and page in its run folder."""
