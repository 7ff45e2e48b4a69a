"""Keeps text from files from acting as a formula in a table, or as a control code in a terminal."""

_FORMULA_STARTS = tuple("=+-@\uff1d\uff0b\uff0d\uff20")


def printable(text: str) -> str:
    """With a space for each line break, tab or terminal control code."""
    return "".join(character if character.isprintable() else " " for character in text)


def spreadsheet_safe(text: str) -> str:
    """The text as one cell: on one line, with an apostrophe before whatever could start a formula.

    A spreadsheet may split at commas or semicolons whatever the file's delimiter, so what follows those is
    guarded too. Use it for text, not for numbers.
    """
    safe, at_start = [], True
    for character in printable(text):
        if at_start and character in _FORMULA_STARTS:
            safe.append("'")
        safe.append(character)
        at_start = character in ",;" or (at_start and character in ' "')
    return "".join(safe)
