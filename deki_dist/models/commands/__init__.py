"""An executable as a simulator."""
