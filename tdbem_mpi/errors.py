"""The failures that users see as one message and an exit status."""


class TdbemError(Exception):
    """A failure whose message is complete without a traceback."""

    status = 1


class CaseError(TdbemError, ValueError):
    """Bad input. The message names the file, the key and the remedy."""

    status = 2


class SolverError(TdbemError, RuntimeError):
    """A contact solver did not converge, or the solution blew up."""

    status = 3


class StorageError(TdbemError, OSError):
    """A file could not be written, for example on a full disk."""

    status = 4


class StoppedError(TdbemError):
    """A signal ended the run, after a checkpoint."""

    status = 75
