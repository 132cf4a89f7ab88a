"""The time axis. Every reader makes `Times` of what it finds, and `clock.tie` puts two of them on one axis."""

from deki_dist.times.axis import Times as Times  # pickles name these two as they are named here
from deki_dist.times.clock import Clock as Clock
