"""The one error that adapters raise, so that callers need not know their libraries."""


class OutsideError(Exception):
    """An outside system failed or refused. The message names it, and never holds a secret.

    It is `denied` if vsps lacks the credentials or the right, which no waiting will mend.
    """

    def __init__(self, message: str, retry: bool = True, retry_after: float = 0.0, denied: bool = False) -> None:
        super().__init__(message)
        self.retry, self.retry_after, self.denied = retry, retry_after, denied
