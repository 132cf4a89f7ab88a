"""The model's interface: its commands, its templates and its instruction files."""
