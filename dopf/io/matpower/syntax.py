"""A parser for the part of the MATLAB language that case files are written in."""

import re
from typing import Any, NamedTuple, NoReturn

import numpy as np


class ScriptError(Exception):
    """A statement cannot be parsed or evaluated."""

    def __init__(self, line: int, cause: str) -> None:
        super().__init__(cause)
        self.line = line


class Node(NamedTuple):
    """One construct of the language. ``kind`` says what ``value`` and ``parts`` hold."""

    kind: str
    line: int
    value: Any = None
    parts: tuple["Node", ...] = ()


#: Stands for a line break that ``...`` has turned into white space.
_CONTINUED = "\v"
_STRING = r"""'(?:[^'\n]|'')*+'|"(?:[^"\n]|"")*+\""""
_BLOCK_COMMENT = re.compile(r"^[ \t]*[%#]\{[ \t]*$.*?(?:^[ \t]*[%#]\}[ \t]*$|\Z)", re.M | re.S)
_COMMENT = re.compile(rf"""(?=['"%#.])(?:(?<![\w)\]}}.'])({_STRING})|[%#].*|(\.\.\..*\n?))""")
_SPACE = re.compile(r"[^\S\n]*")
_BREAKS = re.compile(r"[\s;,]*")
_STATEMENT_END = re.compile(r"[;,\n]|\Z")
_NAME = re.compile(r"[A-Za-z]\w*", re.ASCII)
_NUMBER = re.compile(r"(?:\d+(?:\.(?![*/^])\d*)?|\.\d+)(?:[eEdD][-+]?\d+)?")
_TEXT = re.compile(_STRING)
_CELL = re.compile(rf"\{{(?:{_STRING}|[-+\d.eE\s,;]++)*+\}}")
_PLAIN_ROW = re.compile(r"[-+\d.eE \t,]++(?=[;\n\]])")
_HEADER = re.compile(r"function\b(?:\s*(?:\[([\w\s,]*)\]|(\w+))\s*=)?\s*[\w.-]+ *(?:\([\w ,]*\))?")
_KEYWORD = re.compile(r"(?:if|elseif|else|end|endif|endfunction|return|function)\b")
_WHOLE_AXIS = re.compile(r":(?=\s*[,)])")
_PREFIX = re.compile(r"[-+~!]")
_POWER = re.compile(r"\.?\^")
_ASSIGN = re.compile(r"=(?!=)")
#: The binary operators, loosest first.
_LEVELS = [
    re.compile(pattern)
    for pattern in (r"\|\|?", r"&&?", r"[=~!<>]=|[<>]", r":", r"[-+]", r"\.?[*/]")
]


def parse(text: str) -> tuple[list[str], Node]:
    """The names that the file's function returns (none for a script), and its statements."""
    text = _BLOCK_COMMENT.sub(lambda found: "\n" * found[0].count("\n"), text)
    text = _COMMENT.sub(lambda found: found[1] or (_CONTINUED if found[2] else ""), text)
    parser = _Parser(text)
    try:
        return parser.file()
    except RecursionError:
        raise ScriptError(parser.line, "it is nested too deeply") from None


class _Parser:
    """Recursive descent on the text itself, since white space separates the cells of a matrix."""

    def __init__(self, text: str) -> None:
        self.text, self.at, self.line = text, 0, 1

    def file(self) -> tuple[list[str], Node]:
        self.take(_BREAKS)
        header = self.take(_HEADER)
        outputs = _NAME.findall(header[1] or header[2] or "") if header else []
        body, closer = self.block()
        if header and closer in ("end", "endfunction"):
            self.take(_BREAKS)
        elif closer:
            self.fail(f"'{closer}' is not expected here")
        if self.at < len(self.text):
            self.fail("it follows the end of the function")
        return outputs, body

    def block(self) -> tuple[Node, str]:
        """Statements up to a closing keyword, and that keyword ("" at the end of the file)."""
        statements: list[Node] = []
        while self.take(_BREAKS) and self.at < len(self.text):
            keyword = self.take(_KEYWORD)
            if not keyword:
                statements.append(self.assignment())
            elif keyword[0] == "if":
                statements.append(self.conditional())
            elif keyword[0] == "return":
                statements.append(self.node("return"))
            else:
                return self.node("block", None, *statements), keyword[0]
        return self.node("block", None, *statements), ""

    def conditional(self) -> Node:
        line, condition = self.line, self.expression()
        then, closer = self.block()
        otherwise = self.node("block")
        if closer == "elseif":
            return Node("if", line, None, (condition, then, self.conditional()))
        if closer == "else":
            otherwise, closer = self.block()
        if closer not in ("end", "endif"):
            raise ScriptError(line, "this 'if' has no 'end'")
        return Node("if", line, None, (condition, then, otherwise))

    def assignment(self) -> Node:
        line, target = self.line, self.postfix(in_matrix=False)
        if self.take(_ASSIGN):
            statement = Node("assign", line, None, (target, self.expression()))
        elif (target.kind, target.value) == ("name", "define_constants"):
            statement = Node("define_constants", line)
        else:
            raise ScriptError(line, "only assignments and 'if' blocks are understood")
        self.take(_SPACE)
        if not _STATEMENT_END.match(self.text, self.at):
            self.unexpected()
        return statement

    def expression(self, in_matrix: bool = False, level: int = 0) -> Node:
        if level == len(_LEVELS):
            return self.signed(in_matrix)
        left = self.expression(in_matrix, level + 1)
        while not (in_matrix and self.next_cell()) and (symbol := self.take(_LEVELS[level])):
            right = self.expression(in_matrix, level + 1)
            if symbol[0] != ":":
                left = self.node("binary", symbol[0], left, right)
            elif left.kind == "range" and len(left.parts) == 2:
                left = self.node("range", None, *left.parts, right)
            else:
                left = self.node("range", None, left, right)
        return left

    def signed(self, in_matrix: bool, exponent: bool = False) -> Node:
        if symbol := self.take(_PREFIX):
            return self.node("unary", symbol[0], self.signed(in_matrix, exponent))
        base = self.postfix(in_matrix)
        while not exponent and (symbol := self.take(_POWER)):
            base = self.node("binary", symbol[0], base, self.signed(in_matrix, exponent=True))
        return base

    def postfix(self, in_matrix: bool) -> Node:
        value = self.atom()
        while True:
            if self.text.startswith(("'", ".'"), self.at):
                self.at = self.text.index("'", self.at) + 1
                value = self.node("unary", "'", value)
            elif self.text.startswith(".", self.at) and _NAME.match(self.text, self.at + 1):
                self.at += 1
                value = self.node("field", self.atom().value, value)
            elif (not in_matrix or self.text.startswith("(", self.at)) and self.accept("("):
                value = self.node("call", None, value, *self.arguments())
            else:
                return value

    def arguments(self) -> list[Node]:
        found: list[Node] = []
        while not self.accept(")"):
            if found and not self.accept(","):
                self.unexpected()
            found.append(self.node("all") if self.take(_WHOLE_AXIS) else self.expression())
        return found

    def atom(self) -> Node:
        if found := self.take(_NUMBER):
            if _NAME.match(self.text, self.at) or _NUMBER.match(self.text, self.at):
                self.unexpected()
            return self.node("literal", np.array([[float(found[0].lower().replace("d", "e"))]]))
        if found := self.take(_NAME):
            return self.node("name", found[0])
        if found := self.take(_TEXT):
            return self.node("literal", found[0][1:-1])
        if found := self.take(_CELL):  # names and fuel types, which nothing uses
            return self.node("literal", (found[0],) if found[0][1:-1].strip() else ())
        if self.accept("["):
            return self.matrix()
        if self.accept("("):
            inner = self.expression()
            if self.accept(")"):
                return self.node("unary", "+", inner)
        self.unexpected()

    def matrix(self) -> Node:
        line, rows = self.line, []
        while self.take(_BREAKS) and not self.accept("]"):
            if self.at == len(self.text):
                raise ScriptError(line, "this '[' is never closed")
            rows.append(self.plain_row() or self.row())
        return Node("matrix", line, None, tuple(rows))

    def plain_row(self) -> Node | None:
        """A row of bare numbers, as nearly all are, read without building a tree for each."""
        found = _PLAIN_ROW.match(self.text, self.at)
        if not found:
            return None
        try:
            numbers = np.array([found[0].replace(",", " ").split()], dtype=float)
        except ValueError:
            return None
        self.at = found.end()
        return self.node("literal", numbers)

    def row(self) -> Node:
        line, cells = self.line, []
        while self.take(_SPACE) and self.text[self.at : self.at + 1] not in ("", ";", "\n", "]"):
            cells.append(self.expression(in_matrix=True))
            self.accept(",")
        return Node("row", line, None, tuple(cells))

    def next_cell(self) -> bool:
        """Whether a sign starts a new cell, as in ``[1 -2]`` but not ``[1 - 2]`` or ``[1-2]``."""
        ahead = self.ahead()
        sign, after = self.text[ahead : ahead + 1], self.text[ahead + 1 : ahead + 2]
        return ahead > self.at and sign in ("+", "-") and not after.isspace()

    def ahead(self) -> int:
        """The position of the next thing on the line."""
        space = _SPACE.match(self.text, self.at)
        return space.end() if space else self.at

    def take(self, pattern: re.Pattern[str]) -> re.Match[str] | None:
        if found := pattern.match(self.text, self.ahead()):
            self.move(found.end())
        return found

    def accept(self, symbol: str) -> bool:
        if found := self.text.startswith(symbol, ahead := self.ahead()):
            self.move(ahead + len(symbol))
        return found

    def move(self, end: int) -> None:
        self.line += self.text.count("\n", self.at, end) + self.text.count(_CONTINUED, self.at, end)
        self.at = end

    def node(self, kind: str, value: Any = None, *parts: Node) -> Node:
        return Node(kind, self.line, value, parts)

    def unexpected(self) -> NoReturn:
        self.take(_SPACE)
        rest = self.text[self.at : self.at + 20].partition("\n")[0].split()
        self.fail(f"{rest[0]!r} is not expected here" if rest else "it ends too early")

    def fail(self, cause: str) -> NoReturn:
        raise ScriptError(self.line, cause)
