"""`explain`: what drives a forecast, and what each measurement is worth to it."""
