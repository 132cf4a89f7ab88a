"""Getting queries answered by workers that may be slow, fail or vanish."""
