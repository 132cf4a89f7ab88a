"""Linearised ranges of all outputs, measured by runs of their own once the fit is at rest.

The fit learns only what the fitted outputs respond to, so its Jacobian says little of a forecast. Here every output's
slope is measured along orthonormal directions: each one that the data inform, and then random ones among the rest. A
forecast's variance is a sum of squared slopes, so a few dozen random directions stand for any number of them, as in
Hutch++ (Meyer, Musco, Musco and Woodruff 2021). With few unknowns they are all of the rest, and the result is exact.

The fit's Jacobian only chooses the directions. Where it was wrong, the data respond along the random ones too. That
uses up degrees of freedom, as in any regression, and more directions are added until enough are free.

Last, a few runs at whole posterior draws test whether the outputs are as linear as the ranges assume.
"""
