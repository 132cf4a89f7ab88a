"""Statistics of a calibration: its ranges, its findings, and the verdict that is chosen from them."""
