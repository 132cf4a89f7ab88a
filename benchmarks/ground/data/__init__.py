"""Observations and model output in seeded mixes of zone, unit, period, calendar, layout and format."""
