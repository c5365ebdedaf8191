"""Users' names as text that a file or a picture can hold.

A character that cannot be held is written as its code, in the notation of Python: a vertical tab
becomes \\x0b. The name can then still be recognised.
"""

import re
from collections.abc import Iterable

# The characters that a text file cannot hold. A lone surrogate stands for a byte of a file name
# that is not valid UTF-8.
NOT_IN_TEXT = re.compile(r"[\x00\ud800-\udfff]")
# The control characters, which would break a line of a report or act on the terminal.
NOT_IN_LINE = re.compile(r"[\x00-\x1f\x7f-\x9f]")
# The characters that XML 1.0 cannot hold, even as references.
NOT_IN_XML = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")


def character_code(character: str) -> str:
    """The code that stands for a character."""
    return character.encode("unicode_escape").decode()


def with_codes(name: str, forbidden: re.Pattern[str]) -> str:
    """A name in which each forbidden character is replaced by its code."""
    return forbidden.sub(lambda match: character_code(match[0]), name)


def replacement_names(names: Iterable[str], forbidden: re.Pattern[str]) -> dict[str, str]:
    """A replacement for each name that has forbidden characters. Distinct names stay distinct."""
    distinct_names = dict.fromkeys(names)
    taken = set(distinct_names)
    replacements = {}
    for name in filter(forbidden.search, distinct_names):
        replacement = with_codes(name, forbidden)
        while replacement in taken:
            replacement += "_"
        taken.add(replacement)
        replacements[name] = replacement
    return replacements
