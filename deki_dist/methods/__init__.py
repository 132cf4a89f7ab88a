"""The methods: ask/tell arithmetic on whitened arrays, one method a file."""
