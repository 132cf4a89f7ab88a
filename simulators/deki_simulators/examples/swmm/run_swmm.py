"""Runs SWMM on an input, a report and an output file. If you have it as a program, name runswmm instead."""

import sys

from swmm.toolkit import solver

# The toolkit's swmm_run leaves the series out of the text report, so its steps are taken one by one.
solver.swmm_open(*sys.argv[1:])
solver.swmm_start(True)
while solver.swmm_step():
    pass
solver.swmm_end()
solver.swmm_report()
solver.swmm_close()
