"""Linux and macOS: process groups, signals and `/bin/sh`."""
