"""The ways to begin a calibration: `solve`, `resume` and `AskTell`."""
