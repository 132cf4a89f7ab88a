"""The observations' noise: as it is stated, and as a calibration learns it."""

from deki_dist.problem.noise.stated import StatedNoise

#: Pickles of release 02a15bd look for the stated noise under this name. The public `Noise` is in `settings`.
Noise = StatedNoise
