"""What a calibration leaves behind: its journal, checkpoint, result and report."""
