"""Scheduled refits: the job file, the quality gate, and the run."""
