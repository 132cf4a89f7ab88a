"""Running a table of given parameter sets, as `sample`, `explain` and `predict` do.

The job is put as a calibration, so that it gets the scheduler, the journal and every backend. That calibration has one
unknown, the number of a row. Its prior looks the row up, and its method asks for each one.
"""
