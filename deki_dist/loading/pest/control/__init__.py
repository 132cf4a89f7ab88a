"""The control file and the tables and matrices that it names: what is to be fitted."""
