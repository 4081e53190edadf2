"""The marks of an ods file's sheets, from its XML (OpenDocument 1.3, part 3)."""

import bisect
import itertools
import re
import zipfile
from xml.parsers import expat

from jaxcal.io.tables.grid import check_size
from jaxcal.io.tables.marks import PERCENT, Marks
from jaxcal.io.tables.numbers import NO_RESULT, SPREADSHEET_ERROR

Attributes = dict[str, str]
_MOST_ANCESTORS = 100


class _Styles:
    """Which cell styles strike their text through, and the words that their number formats add."""

    def __init__(self) -> None:
        self._parents: dict[str, str] = {}
        self._lines: dict[str, str] = {}
        self._formats: dict[str, str] = {}
        self._words: dict[str, str] = {}
        self._open = ""

    def start(self, tag: str, attributes: Attributes) -> None:
        if "style:name" in attributes:
            # Styles of text, rows and pages may have the names of those of cells.
            ours = tag.startswith("number:") or attributes.get("style:family", "table-cell") == "table-cell"
            self._open = attributes["style:name"] if ours else "another family"
            self._parents[self._open] = attributes.get("style:parent-style-name", "")
            if "style:data-style-name" in attributes:
                self._formats[self._open] = attributes["style:data-style-name"]
            if tag == "number:number-style":
                self._words[self._open] = ""
        elif "style:text-line-through-style" in attributes:
            self._lines[self._open] = attributes["style:text-line-through-style"]

    def _inherited(self, settings: dict[str, str], style: str) -> str:
        """A style has what it does not set from its parent (section 16.2)."""
        for _ in range(_MOST_ANCESTORS):
            if not style or style in settings:
                break
            style = self._parents.get(style, "")
        return settings.get(style, "") if style else ""

    def is_struck(self, style: str) -> bool:
        return self._inherited(self._lines, style) not in ("", "none")

    def add_words(self, content: str) -> None:
        if self._open in self._words:
            self._words[self._open] += content

    def words_of(self, style: str) -> str:
        words = self._words.get(self._inherited(self._formats, style), "").strip()
        return words if re.search(r"[^\W\d]|[%‰°]", words) else ""


class _Scanner:
    """Calamine loads every sheet of an ods file at once, so all of them count towards the limit on size."""

    def __init__(self, name: str) -> None:
        self.name, self.styles, self.earlier = name, _Styles(), 0
        self.sheets: dict[str, Marks] = {}
        self.tag, self.in_comment, self.computed = "", False, False
        self._begin_sheet(Marks())

    def _begin_sheet(self, marks: Marks) -> None:
        self.marks = marks
        self.rows = self.columns = range(0)  # that the open cell stands for
        self.height = self.width = 0  # of what is filled so far
        self.column_styles: list[tuple[range, str]] = []

    def start(self, tag: str, attributes: Attributes) -> None:
        self.tag, hidden = tag, attributes.get("table:visibility", "visible") != "visible"
        across = int(attributes.get("table:number-columns-repeated", 1))
        if tag == "table:table":
            self.earlier += self.height * self.width
            self._begin_sheet(self.sheets.setdefault(attributes.get("table:name", ""), Marks()))
        elif tag == "table:table-column":
            self.columns = range(self.columns.stop, self.columns.stop + across)
            self.marks.hidden_columns += [self.columns] * hidden
            style = attributes.get("table:default-cell-style-name", "")
            if self.styles.is_struck(style) or self.styles.words_of(style):
                self.column_styles.append((self.columns, style))
        elif tag == "table:table-row":
            self.rows = range(self.rows.stop, self.rows.stop + int(attributes.get("table:number-rows-repeated", 1)))
            self.columns = range(0)
            self.marks.hidden_rows += [self.rows] * hidden
        elif tag in ("table:table-cell", "table:covered-table-cell"):
            self.columns = range(self.columns.stop, self.columns.stop + across)
            self._cell(attributes)
        elif tag == "office:annotation":
            self.in_comment = True
        elif tag.startswith(("style:", "number:")):
            self.styles.start(tag, attributes)

    def end(self, tag: str) -> None:
        self.in_comment &= tag != "office:annotation"

    def _cell(self, attributes: Attributes) -> None:
        kind, marks = attributes.get("calcext:value-type") or attributes.get("office:value-type"), self.marks
        self.computed = "table:formula" in attributes
        if not (kind or self.computed or "office:value" in attributes):
            return
        self.height, self.width = self.rows.stop, max(self.width, self.columns.stop)
        check_size(self.name, self.height, self.width, self.earlier + self.height * self.width)
        if shown := {"error": "#ERROR", "percentage": PERCENT, None: NO_RESULT if self.computed else ""}.get(kind):
            marks.cells |= dict.fromkeys(itertools.product(self.rows, self.columns), shown)
        down, across = (int(attributes.get(f"table:number-{axis}-spanned", 1)) for axis in ("rows", "columns"))
        if down > 1 or across > 1:
            top, left = self.rows.start, self.columns.start
            marks.merged.append(((top, left), (top + down - 1, left + across - 1)))
        for column in self.columns:
            style = attributes.get("table:style-name") or self._style_of(column)
            if self.styles.is_struck(style):
                marks.struck += [(row, column) for row in self.rows]
            if kind == "float" and (words := self.styles.words_of(style)):
                marks.format_texts.setdefault(column, set()).add(words)

    def _style_of(self, column: int) -> str:
        place = bisect.bisect_right(self.column_styles, column, key=lambda entry: entry[0].start)
        return self.column_styles[place - 1][1] if place and column in self.column_styles[place - 1][0] else ""

    def text(self, content: str) -> None:
        if self.in_comment:
            if self.tag.startswith("text:"):
                place = self.rows.start, self.columns.start
                self.marks.comments[place] = f"{self.marks.comments.get(place, '')} {content}"[:100]
        elif self.tag == "number:text":
            self.styles.add_words(content)
        elif self.computed and SPREADSHEET_ERROR.fullmatch(content) and not content.startswith("##"):
            # Some programs save an error as the number 0, and only show it.
            self.marks.cells |= dict.fromkeys(itertools.product(self.rows, self.columns), content)


def scan(name: str, archive: zipfile.ZipFile) -> dict[str, Marks]:
    scanner, files = _Scanner(name), archive.namelist()
    for part in (part for part in ("styles.xml", "content.xml") if part in files):
        parser = expat.ParserCreate()
        parser.StartElementHandler, parser.EndElementHandler = scanner.start, scanner.end
        parser.CharacterDataHandler, parser.buffer_text = scanner.text, True
        with archive.open(part) as content:
            parser.ParseFile(content)
    return scanner.sheets
