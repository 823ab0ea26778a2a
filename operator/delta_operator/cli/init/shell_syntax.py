"""The structure of a shell script. Words stay as they were written, quotes and all."""

import re
from collections.abc import Iterator
from dataclasses import dataclass

from delta_operator.api.problems import quote
from delta_operator.cli.documents import Unreadable

NESTING = ("\\", '"', "'", "`", "$(", "${")

_CLOSERS = {"(": ")", "{": "}", '"': '"', "'": "'", "`": "`"}
_BLANK = re.compile(r"(?:[^\S\n]|\\\n)*(?:#.*)?")
_OPERATOR = re.compile(r"\n|;;&?|;&?|&&|\|\||[0-9]?(?:<<<|<<-?|&?>>?[&|]?|<&?)|\|&?|[&()]")
_REDIRECTION = re.compile(r"[0-9&]?[<>].*")
_ORDINARY = re.compile(r"[^\s;&|()<>\\\"'`$]+|\$")
_ARRAY = re.compile(r"\w+\+?=\(")
_SEPARATORS = ("\n", ";", "&", "|", "|&")
_CASE_ENDS = (";;", ";;&", ";&")


@dataclass(frozen=True)
class Command:
    words: list[str]


@dataclass(frozen=True)
class Choice:
    """The first branch runs whose condition holds. An empty condition always does."""

    branches: list[tuple["Block", "Block"]]


@dataclass(frozen=True)
class Chain:
    """Commands after the first, each with the && or || before it."""

    first: "Node"
    rest: list[tuple[str, "Node"]]


@dataclass(frozen=True)
class Group:
    body: "Block"
    subshell: bool = False
    repeats: bool = False


@dataclass(frozen=True)
class Function:
    name: str
    body: "Node"


Node = Command | Choice | Chain | Group | Function
Block = list[Node]


def parse(text: str) -> Block:
    return _Parser(text).block("")


def words_of(text: str) -> list[str]:
    """The elements between an array's parentheses."""
    return [token for token, _ in _tokens(text) if token != "\n"]


def end_of(text: str, start: int) -> int:
    """Where the escape, quotation, expansion or parenthesis that starts here ends."""
    if text[start] == "\\":
        return start + 2
    position = start + (text[start] == "$")
    opener = text[position]
    inner = {"'": (), "`": ("\\",), '"': ("\\", "`", "$(", "${"), "{": NESTING}.get(opener, (*NESTING, "("))
    position += 1
    while position < len(text):
        if text[position] == _CLOSERS[opener]:
            return position + 1
        if opener == "(" and text[position] == "#" and text[position - 1].isspace():
            position = text.find("\n", position) % (len(text) + 1)
        else:
            position = end_of(text, position) if text.startswith(inner, position) else position + 1
    raise Unreadable(f"the {opener} is never closed", text.count("\n", 0, start) + 1)


def _tokens(text: str) -> Iterator[tuple[str, int]]:
    position, previous = 0, ""
    here_documents: list[str] = []
    while (blank := _BLANK.match(text, position)) and (start := blank.end()) < len(text):
        if text.startswith(("((", "<(", ">("), start):
            position = end_of(text, text.index("(", start))
        elif array := _ARRAY.match(text, start):
            position = end_of(text, array.end() - 1)
        elif operator := _OPERATOR.match(text, start):
            position = operator.end()
        else:
            position = _end_of_word(text, start)
        token = text[start:position]
        if previous in ("<<", "<<-"):
            here_documents.append(re.sub(r"[\\\"']", "", token))
        while token == "\n" and here_documents:
            last = re.compile(rf"^\t*{re.escape(here_documents.pop(0))} *$", re.MULTILINE).search(text, position)
            position = last.end() if last else len(text)
        yield (previous := token), start


def _end_of_word(text: str, position: int) -> int:
    while True:
        if text.startswith(NESTING, position):
            position = end_of(text, position)
        elif ordinary := _ORDINARY.match(text, position):
            position = ordinary.end()
        else:
            return position


class _Parser:
    def __init__(self, text: str) -> None:
        self._text = text
        self._ahead = [("", len(text)), *reversed(list(_tokens(text)))]

    def block(self, *ends: str) -> Block:
        """The commands up to one of these tokens, which is left to be taken. The empty token ends the text."""
        nodes: Block = []
        while self._skip(*_SEPARATORS) not in ends:
            first, rest = self._node(), []
            while self._next in ("&&", "||"):
                operator = self._take()
                self._skip("\n")
                rest.append((operator, self._node()))
            nodes.append(Chain(first, rest) if rest else first)
        return nodes

    @property
    def _next(self) -> str:
        return self._ahead[-1][0]

    def _take(self) -> str:
        if not self._next:
            raise Unreadable("the script ends early: is a fi, done, esac or closing bracket missing?")
        return self._ahead.pop()[0]

    def _skip(self, *tokens: str) -> str:
        while self._next in tokens:
            self._take()
        return self._next

    def _through(self, end: str) -> Block:
        nodes = self.block(end)
        self._take()
        return nodes

    def _words_through(self, end: str) -> list[str]:
        return [word for word in iter(self._take, end) if word not in (*_SEPARATORS, "(")]

    def _node(self) -> Node:
        start = self._ahead[-1][1]
        match word := self._take():
            case "if":
                return self._if()
            case "case":
                return self._case()
            case "for" | "select":
                # Either way, the variable takes values that are not followed.
                return Group([Command(["read", *self._words_through("do")[:1]]), *self._through("done")], repeats=True)
            case "while" | "until":
                return Group(self._through("do") + self._through("done"), repeats=True)
            case "{" | "(":
                return Group(self._through(_CLOSERS[word]), subshell=word == "(")
            case "[[":
                return Command(["[[", *iter(self._take, "]]"), "]]"])
            case "function":
                return self._function(self._take())
            case "then" | "elif" | "else" | "fi" | "do" | "done" | "esac" | "}" | ")" | ";;" | ";;&" | ";&":
                raise Unreadable(f"not a shell script: unexpected {quote(word)}", self._text.count("\n", 0, start) + 1)
        if self._next == "(" and self._ahead[-2][0] == ")":
            return self._function(word)
        words = [word]
        while self._next not in ("", "&&", "||", "(", ")", *_SEPARATORS, *_CASE_ENDS):
            if _REDIRECTION.fullmatch(word := self._take()) and "(" not in word:
                self._take()
            else:
                words.append(word)
        return Command(words)

    def _function(self, name: str) -> Function:
        if self._next == "(":
            self._words_through(")")
        self._skip("\n")
        return Function(name, self._node())

    def _if(self) -> Choice:
        branches, keyword = [], "if"
        while keyword != "fi":
            branches.append(([] if keyword == "else" else self._through("then"), self.block("elif", "else", "fi")))
            keyword = self._take()
        return Choice(branches)

    def _case(self) -> Choice:
        subject = self._take()
        self._words_through("in")
        branches: list[tuple[Block, Block]] = []
        while self._skip("\n", *_CASE_ENDS) != "esac":
            patterns = self._words_through(")") or ["*"]
            first, *others = (Command(["[[", subject, "==", pattern, "]]"]) for pattern in patterns)
            condition: Block = [] if "*" in patterns else [Chain(first, [("||", other) for other in others])]
            branches.append((condition, self.block("esac", *_CASE_ENDS)))
        self._take()
        return Choice(branches)
