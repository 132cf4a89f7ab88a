"""The worker, and the pools that hold workers on this machine."""
