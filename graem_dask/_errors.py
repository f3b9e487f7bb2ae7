"""Failures that are the user's to act on. The CLI prints them without a traceback."""

HELD_BACK = 3  # the exit status of a refit that its quality gate did not publish


class GraemError(Exception):
    """Something outside the program went wrong, such as storage or the cluster."""

    exit_status = 1


class InputError(GraemError, ValueError):
    """Bad input or usage. The message names the file, the place, the cause and the remedy."""

    exit_status = 2


class NotSharedError(InputError):
    """A worker cannot see a file that the client can."""


class DivergedError(GraemError):
    """A fit overflowed. Running it again would not help."""


class KilledWorkerError(GraemError):
    """A task took down one worker after another."""


class ExchangeError(GraemError):
    """A task could not get rows from another worker. The runner tries again."""


class DamagedStoreError(InputError):
    """An object of a model or a data set is missing or does not match its checksum."""


class NoKnownItemError(InputError):
    """A history has no row of an item that the model knows."""
