"""CSV tables and their cells, as spreadsheets in any locale save them. What could mean two things is refused."""

import csv
import difflib
import re
from collections.abc import Collection, Iterator
from fractions import Fraction

from flatgym.core.errors import FlatgymError, require

_DELIMITERS = ",;\t|"
_LINES_ABOVE_HEADER = 50
_REMARKS = r"(comment|description|name|note|remark)s?"
_NUMBER = r"[+-]?(?:[0-9]{1,30}(?:[.,][0-9]{0,30})?|\.[0-9]{1,30})(?:[eE][+-]?[0-9]{1,2})?"
_GROUPED = r"[1-9][0-9]{0,2}(?:([\s'\u2019_])[0-9]{3}(?:\1[0-9]{3}){0,7}|([.,])[0-9]{3}(?:\2[0-9]{3}){1,7})"
_TRUTHS = {
    **dict.fromkeys(("true", "yes", "y", "t", "1", "wahr", "vrai", "verdadero", "vero", "waar"), True),
    **dict.fromkeys(("false", "no", "n", "f", "0", "falsch", "faux", "falso", "onwaar"), False),
}
SPREADSHEET_DIGITS = 15  # a spreadsheet keeps no more of a number


def read_rows(text: str, columns: Collection[str]) -> Iterator[tuple[int, dict[str, str]]]:
    """Each row's line number and its cells by column. Titles, remarks, blank rows and an index are left out."""
    lines = text.split("\n")
    start, delimiter = _find_header(lines, columns)
    reader = csv.reader((f"{line}\n" for line in lines[start:]), delimiter=delimiter, skipinitialspace=True)
    try:
        header = [_column_name(cell) for cell in _cells(next(reader), delimiter)]
        _check_header(header, columns)
        lines_read = reader.line_num
        for row in reader:
            line, lines_read, cells = start + lines_read + 1, reader.line_num, _cells(row, delimiter)
            if not any(cells) or cells[0].startswith("#") or list(map(_column_name, cells)) == header:
                continue
            if any(header[len(cells) :]) or any(cells[len(header) :]):
                raise FlatgymError(
                    f"line {line} has {len(cells)} cells and the header has {len(header)}: "
                    f"the row is cut off, or a cell with a {delimiter!r} in it lacks its quotes"
                )
            yield line, {name: cell for name, cell in zip(header, cells, strict=False) if name in columns}
    except csv.Error as error:
        raise FlatgymError(f"line {start + reader.line_num}: {error}") from None


def parse_number(cell: str, field: str) -> Fraction:
    if re.fullmatch(_GROUPED, cell):
        return Fraction(re.sub(r"[^0-9]", "", cell))
    if re.fullmatch(r"[1-9][0-9]{0,2}[.,][0-9]{3}", cell):
        raise FlatgymError(f"{field} {cell!r} is ambiguous: write it with no thousands separator or no decimals")
    require(re.fullmatch(_NUMBER, cell), field, cell[:40], "a number")
    return Fraction(cell.replace(",", "."))


def parse_whole(cell: str, field: str) -> int:
    if re.fullmatch(r"[1-9][0-9]{0,2}[.,](?!000)[0-9]{3}", cell):  # only as thousands is it whole
        return int(re.sub(r"[.,]", "", cell))
    number = parse_number(cell, field)
    require(number.denominator == 1, field, cell, "a whole number")
    return int(number)


def parse_seed(cell: str, field: str) -> int:
    """Every digit counts, so no form that a floating-point number may have rounded is taken."""
    if re.fullmatch(_NUMBER, cell) and "e" in cell.lower():
        raise rounded_seed(cell)
    seed = parse_whole(cell, field)
    if seed > 2**53 and re.fullmatch(r"[0-9]+[.,]0*", cell) and (float(seed) == seed or seed % 100 == 0):
        raise rounded_seed(cell)
    return seed


def rounded_seed(seed: object) -> FlatgymError:
    return FlatgymError(f"the seed {seed} was rounded by a spreadsheet; import the original with that column as text")


def parse_truth(cell: str, field: str) -> bool:
    require(cell.lower() in _TRUTHS, field, cell[:40], "True or False")
    return _TRUTHS[cell.lower()]


def parse_shares(cell: str, field: str) -> dict[float, float]:
    """A map such as `{1.0: 0.25, 0.5: 0.75}`, with decimal points or commas."""
    expectation = "speeds with their shares, such as {1.0: 0.25, 0.5: 0.75}"
    braced = re.fullmatch(r"\{(.{0,2000})\}", re.sub("[\"'\u201c\u201d]", "", cell), re.DOTALL)
    first, *pieces = (braced[1] if braced else "").strip().rstrip(",;").split(":")
    require(pieces, field, cell[:80], expectation)
    numbers = [first]
    for piece in pieces[:-1]:  # a share, a separator and the next speed
        cuts = [(piece[:at], piece[at + 1 :]) for at, sign in enumerate(piece) if sign in ",;"]
        readings = [cut for cut in cuts if None not in map(_ratio, cut)]
        if len(readings) > 1:
            raise FlatgymError(f"{field} is ambiguous at {piece!r}: write it with decimal points")
        numbers += readings[0] if readings else ("", "")
    values = [value for value in map(_ratio, [*numbers, pieces[-1]]) if value is not None]
    require(len(set(values[::2])) == len(pieces) == len(values) / 2, field, cell[:80], expectation)
    return dict(zip(values[::2], values[1::2], strict=True))


def _ratio(text: str) -> float | None:
    text = text.strip()
    if fraction := re.fullmatch(r"([0-9]{1,9})/([1-9][0-9]{0,8})", text):
        return int(fraction[1]) / int(fraction[2])
    return float(text.replace(",", ".")) if re.fullmatch(_NUMBER, text) and not text.endswith(",") else None


def _find_header(lines: list[str], columns: Collection[str]) -> tuple[int, str]:
    """The line and the delimiter that give the most known columns."""

    def known(place: tuple[int, str]) -> int:
        return len({_column_name(cell) for cell in lines[place[0]][:2000].split(place[1])} & set(columns))

    places = [(line, delimiter) for line in range(min(len(lines), _LINES_ABOVE_HEADER)) for delimiter in _DELIMITERS]
    best = max(places, key=known)
    if known(best) < 2:
        raise FlatgymError(f"found no header with columns such as {', '.join(list(columns)[:4])}")
    return best


def _check_header(header: list[str], columns: Collection[str]) -> None:
    for position, name in enumerate(header):
        is_index = position < 2 and re.fullmatch(r"index|id|row|#|unnamed:_[0-9.]+", name)
        if name and name not in columns and not is_index and not re.fullmatch(_REMARKS, name):
            choices = difflib.get_close_matches(name, columns, 1) or columns
            raise FlatgymError(f"unknown column {name[:40]!r}; choose from {', '.join(choices)}")
        if name and name in header[:position]:
            raise FlatgymError(f"the column {name!r} appears twice")


def _column_name(cell: str) -> str:
    return re.sub(r"[\s-]+", "_", cell.strip().strip("\"'\ufeff").strip().lower())


def _cells(row: list[str], delimiter: str) -> list[str]:
    if len(row) == 1:  # a spreadsheet that expected another delimiter has quoted the whole line
        row = next(csv.reader([row[0].replace("\n", " ")], delimiter=delimiter, skipinitialspace=True), [])
    # ="1" and '1 are how people keep a spreadsheet from touching a number.
    return [re.sub(r"""^="(.*)"$|^'""", r"\1", cell.strip()) for cell in row]
