"""The coordinator, which drives a method and records what happens."""
