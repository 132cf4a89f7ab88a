"""Starting and ending other processes, and the environment that they get."""
