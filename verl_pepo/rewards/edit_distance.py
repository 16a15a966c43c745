"""Levenshtein distance, by which MathVista's official rule picks the nearest option."""


def edit_distance(text: str, pattern: str) -> int:
    """Myers' method: a column of the usual table is two bit sets, the rows where it rises and where it falls."""
    rows = (1 << len(pattern)) - 1
    places: dict[str, int] = {}
    for row, char in enumerate(pattern):
        places[char] = places.get(char, 0) | 1 << row
    rises, falls = rows, 0
    for char in text:
        matches = places.get(char, 0) | falls
        same_as_diagonal = ((matches & rises) + rises) ^ rises | matches
        grew = (falls | ~(same_as_diagonal | rises)) << 1 | 1
        shrank = (rises & same_as_diagonal) << 1
        rises, falls = (shrank | ~(same_as_diagonal | grew)) & rows, grew & same_as_diagonal & rows
    return len(text) + rises.bit_count() - falls.bit_count()
