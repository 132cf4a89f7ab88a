"""The experiments of Liu, Reich and Tong, repeated through the real coordinator."""
