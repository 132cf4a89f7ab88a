"""The run folder: journal, checkpoint, result and report."""
