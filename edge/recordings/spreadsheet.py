"""Keeps text that we write into a table from running as a formula."""

_FORMULA_STARTS = tuple("=+-@\uff1d\uff0b\uff0d\uff20")


def spreadsheet_safe(text: str) -> str:
    """The text as one cell: on one line, with an apostrophe before whatever could start a formula.

    A spreadsheet may split at commas or semicolons whatever the file's delimiter, so what follows those is
    guarded too. Use it for text, not for numbers.
    """
    safe, at_start = [], True
    for character in text:
        if at_start and character in _FORMULA_STARTS:
            safe.append("'")
        safe.append(character if character.isprintable() else " ")
        at_start = character in ",;" or (at_start and safe[-1] in ' "')
    return "".join(safe)
