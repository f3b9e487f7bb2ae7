"""Failures that are the user's to act on. The CLI prints them without a traceback."""


class GraemError(Exception):
    """Something outside the program went wrong: storage, the cluster, or a fit that diverged."""

    exit_status = 1


class InputError(GraemError, ValueError):
    """Bad input or usage. The message names the file, the place, the cause and the remedy."""

    exit_status = 2


class DamagedStoreError(InputError):
    """An object of a model or a data set is missing or does not match its checksum."""
