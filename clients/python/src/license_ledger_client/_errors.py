_FLAWS = {
    "MALFORMED": "The license cannot be read",
    "BAD_SIGNATURE": "The license was altered, or signed with a key that is not pinned",
    "WRONG_KIND": "The signed document is of another kind",
    "WRONG_BRAND": "The license is for another brand",
    "WRONG_PRODUCT": "The license is for another product",
    "WRONG_DEVICE": "The license is for another device",
    "WRONG_KEY": "The license is for another key",
    "INACTIVE": "The license was not active when it was downloaded",
    "EXPIRED": "The license's offline period has ended",
    "CLOCK_SET_BACK": (
        "The clock was set back, so the offline period has ended (go online, or write a new request file)"
    ),
    "WRONG_REQUEST": "The answer file is not for this device's current request",
    "NO_REQUEST": "This device has written no request file, so it has no seat to return",
}


class LicenseError(Exception):
    """Why the product is not licensed. `code` is stable, for programs."""

    code: str


class Refused(LicenseError):
    """The server refused the request."""

    def __init__(self, code: str, message: str) -> None:
        super().__init__(code, message)
        self.code, self.message = code, message

    def __str__(self) -> str:
        return self.message


class Unreachable(LicenseError):
    """The license server gave no usable answer, and no token is cached."""

    code = "UNREACHABLE"

    def __init__(self, cause: str) -> None:
        super().__init__(cause)
        self.cause = cause

    def __str__(self) -> str:
        return f"The license server is out of reach: {self.cause}"


class Invalid(LicenseError):
    """The cached token or the file is not valid. `offline` says why the cache was used."""

    def __init__(self, code: str, offline: str | None = None) -> None:
        super().__init__(code, offline)
        self.code, self.offline = code, offline

    def __str__(self) -> str:
        reach = f", and the license server is out of reach: {self.offline}" if self.offline else ""
        return _FLAWS[self.code] + reach


class SetupError(LicenseError):
    """The settings or this machine are at fault."""

    code = "SETUP"


def require(holds: bool, flaw: str) -> None:
    if not holds:
        raise Invalid(flaw)
