"""Fitting with a coarse model beside the real simulator.

The default method searches on the coarse model, whose residuals get a `correction` towards the real ones. That is
learnt from `pairs` of runs, and a new correction only scores the search's memory again. The real simulator tries what
that search has found, and its own probes both teach the correction and give the verdict (`checks`).

`two_models` is the method, `turns` decides which model runs next, and `leaving` goes on with the real one alone.
`slopes` gives the corrected Jacobian, and `rehearsing` makes posterior draws.
"""
