"""Text, numbers and tables as people save them. This package knows nothing of inverse problems."""
