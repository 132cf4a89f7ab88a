"""The `deki` command."""
