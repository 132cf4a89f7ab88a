"""What drives a forecast, and what each measurement is worth to it, from slopes that runs have measured.

The fit's Jacobian is blind to whatever the data ignore, so it only suggests directions here. `probing` chooses short
runs from the estimate, and `slopes` joins them with those that measured the ranges, and finds their errors. With a
direction for each unknown, the rest is linear algebra. With fewer, most directions are random: `regression` finds the
few parameters that stand out in them, and for `worth` they stand for all that were not run.

Everything is linearised at the estimate.
"""

#: An error is this many standard errors, which leaves a margin over the nine times in ten that it must hold.
STANDARD_ERRORS = 2.0
