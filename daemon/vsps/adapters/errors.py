"""The one error that adapters raise, so that callers need not know their libraries."""


class OutsideError(Exception):
    """An outside system failed or refused. The message names it, and never holds a secret."""

    def __init__(self, message: str, retry: bool = True) -> None:
        super().__init__(message)
        self.retry = retry
