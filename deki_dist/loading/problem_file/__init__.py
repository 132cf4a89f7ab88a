"""The problem file, `problem.toml`, and the tables that it names."""
