"""Text that comes from the operating system: arguments and the names of files."""

from contextlib import suppress


def from_system(text: str) -> str:
    """In an ASCII locale, as batch jobs often have, Python leaves other bytes undecoded. Most are UTF-8.

    Any others become escapes, since undecoded bytes can be neither saved nor put in a table.
    """
    with suppress(UnicodeError):
        return text.encode("utf-8", "surrogateescape").decode("utf-8", "backslashreplace")
    return text
