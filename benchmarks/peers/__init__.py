"""Our methods beside SciPy, DFO-LS, CMA-ES and ES-MDA. Run it as `python -m benchmarks.peers`."""
