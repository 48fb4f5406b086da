"""The one error that adapters raise, so that callers need not know their libraries."""


class OutsideError(Exception):
    """An outside system failed or refused. The message names it, and never holds a secret."""

    def __init__(self, message: str, retry: bool = True, retry_after: float = 0.0) -> None:
        super().__init__(message)
        self.retry, self.retry_after = retry, retry_after
