"""Darcy flow on the unit square, solved with DOLFINx."""

from deki_simulators.darcy import Darcy
from deki_simulators.karhunen_loeve import KarhunenLoeve

# A function from 136 coefficients to the log-permeability on a grid.
field = KarhunenLoeve(length_x=0.1, length_y=0.1, sd=0.1)

# Each worker builds the mesh and the solver once. A run gives the pressure at 64 points, and then its
# lowest and highest value anywhere.
simulator = Darcy(field, cells=32, forecasts=True)

# For two-meshes.toml, where the one above is the coarse model.
fine = Darcy(field, cells=256, forecasts=True)
