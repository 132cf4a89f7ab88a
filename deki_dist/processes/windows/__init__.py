"""Windows: Job Objects and `cmd.exe`."""
