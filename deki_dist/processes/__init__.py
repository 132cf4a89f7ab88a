"""Starting and ending other processes, and the environment that they get. `system.py` hides which system this is."""
