"""What a user may set, with its limits. Flags and the keys of job files are made from these."""
