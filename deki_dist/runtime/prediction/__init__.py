"""`predict`: running a calibration's posterior draws through another simulator."""
