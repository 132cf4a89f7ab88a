"""`deki compare`: two calibrations, or two scenarios, side by side. It makes no runs."""
