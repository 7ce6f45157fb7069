"""Why a request came to nothing, sorted by what the caller may conclude from it."""


class ServiceError(Exception):
    """`status` is that of HTTP, or None if no reply came."""

    def __init__(self, message: str, status: int | None = None) -> None:
        super().__init__(message)
        self.status = status


class Refused(ServiceError):
    """The request or its token is wrong, and nothing has changed."""


class NotConfirmed(ServiceError):
    """The device refused a write or did not confirm it, so it may have been written."""


class Unavailable(ServiceError):
    """The service is down, busy or has no estimate yet. The request may have been carried out."""
