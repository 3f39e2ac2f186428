"""The errors that users are meant to read."""

import errno
from collections.abc import Sequence


class InputError(ValueError):
    """Bad input. It is a ``ValueError`` whose message names the cause and the way out, and can be shown as it is."""


class AmbiguousInputError(InputError):
    """Input that can be read in several ways.

    ``option`` is the field of ``Preparation`` that settles it. ``choices`` lists its possible values,
    and is empty when the answer is free text.
    """

    def __init__(self, message: str, option: str, choices: Sequence[str] = ()) -> None:
        super().__init__(message)
        self.option = option
        self.choices = tuple(choices)


class WorkerDiedError(InputError):
    """One task took down every worker that tried it."""


FULL_DISK = "The disk is full, or your quota is used up. Free some space, and try again."


def is_full_disk(error: BaseException) -> bool:
    """Whether a write failed for want of room: on the disk, in the user's quota, or in the largest file allowed."""
    return isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
