"""A script's syntax tree, from tree-sitter-bash, or the reason why it has none."""

import re
from collections.abc import Iterator
from itertools import pairwise

import tree_sitter_bash
from tree_sitter import Language, Node, Parser

from delta_operator.api.quoting import quote
from delta_operator.files.documents import UnreadableFile

QUOTES = ("string", "raw_string")
UNFOLLOWED = ("process_substitution", "ansi_c_string")
EXPANDED = (*QUOTES, *UNFOLLOWED, "command_substitution", "simple_expansion", "expansion", "arithmetic_expansion")
"""The kinds of node whose value is not their own text."""

_MAX_KIB = 256
# The grammar rejects some valid text in these. Such a part counts as unknown, and the rest is still read.
_OPAQUE = ("command_substitution", "expansion", "arithmetic_expansion", "heredoc_body", "test_command")
_MENDS = (
    # People leave spaces and comments after a line's backslash, and annotate continued lines with `# this`.
    (r"\\[^\S\n]+(#.*)?\n", r"\\\n"),
    (r"`#[^`\n]*`", ""),
    # Published examples have NAME=<put your path here>.
    (r"(?m)^(\s*(?:export )?\w+=)<[^<>\n]*>", r"\1$(placeholder)"),
    # The grammar loses its way in words such as $1_a and $A/$B.c, and not in ${1}_a and ${A}/${B}.c.
    (r"(?<![\\$])\$([0-9]|[A-Za-z_]\w*)", r"${\1}"),
)
_DIRECTIVE = re.compile(r"^#SBATCH[ \t]([^#\n]*)", re.MULTILINE)
_END_OF_LINE = re.compile(rb"(?:[ \t]|\\\n)*[#\n]")
_OPENERS = ("if", "case", "for", "while", "until", "{", "(")
_STRAY_WORDS = ("then", "elif", "else", "fi", "do", "done", "esac")


def check_text(text: str) -> None:
    """Refuse what is too large for a script, or holds characters that would pass for marks."""
    if len(text) > _MAX_KIB * 2**10:
        raise UnreadableFile(f"larger than the limit of {_MAX_KIB} KiB for a script")
    if control := re.search(r"[\x00-\x08\x1b\ue000-\ue003]", text):
        line = text.count("\n", 0, control.start()) + 1
        raise UnreadableFile(f"not text: holds the control character U+{ord(control[0]):04X}", line)


def parse(text: str) -> Node:
    """Raises UnreadableFile at the first syntax error."""
    for slip, mended in _MENDS:
        text = re.sub(slip, mended, text)
    root = _tree(text.encode(errors="replace") + b"\n")
    waiting = [root]
    while waiting:
        node = waiting.pop()
        if node.is_error or node.is_missing or (node.type == "command_name" and source(node) in _STRAY_WORDS):
            raise _syntax_error(node)
        if node.type not in _OPAQUE:
            waiting += reversed(node.children)
    return root


def source(node: Node) -> str:
    """The node as it was written. In a string, the grammar counts the blanks before an expansion as part of it."""
    return re.sub(r"^(\s|\\\n)+(?=[$`])", "", (node.text or b"").decode())


def sbatch_words(text: str) -> list[str]:
    """The words of the #SBATCH lines.

    sbatch reads none after the first command. A script with none before it may be writing another, so then all count.
    """
    first_command = re.search(r"^[ \t]*[^#\s]", text, re.MULTILINE)
    head = text[: first_command.start()] if first_command else text
    lines = _DIRECTIVE.findall(head) or _DIRECTIVE.findall(text)
    return re.sub("[\"']", "", " ".join(lines)).split()


def parts_of(node: Node) -> list[Node]:
    """The nodes below one, without punctuation and comments."""
    return [child for child in node.named_children if child.type != "comment"]


def pieces_of(node: Node, skipped: int, dropped: int) -> Iterator[str | Node]:
    """Its literal text, and the quotations and expansions between, without so many bytes at its start and its end."""
    written = node.text or b""
    position = _start_of(node) - node.start_byte + skipped
    for inner in _outermost(node):
        start = _start_of(inner) - node.start_byte
        if start >= position:
            yield written[position:start].decode()
            yield inner
            position = inner.end_byte - node.start_byte
    yield written[position : len(written) - dropped].decode()


def _outermost(node: Node) -> Iterator[Node]:
    """The quotations and expansions below a node that lie in no other."""
    for child in node.named_children:
        if child.type in EXPANDED:
            yield child
        else:
            yield from _outermost(child)


def _start_of(node: Node) -> int:
    return node.end_byte - len(source(node).encode())


def _tree(text: bytes) -> Node:
    """After a line such as `A=1 B=2` the grammar takes the next line for its command, unless a semicolon ends it."""
    parser = Parser(Language(tree_sitter_bash.language()))
    root = parser.parse(text).root_node
    ends = _ends_of_assignment_lines(root, text)
    if not ends:
        return root
    pieces = [text[start:end] for start, end in pairwise([0, *sorted(ends), len(text)])]
    return parser.parse(b";".join(pieces)).root_node


def _ends_of_assignment_lines(root: Node, text: bytes) -> list[int]:
    """Where an assignment ends its line, and the tree has it in a list of assignments or before a command."""
    ends = []
    waiting = [root]
    while waiting:
        node = waiting.pop()
        waiting += node.children
        if node.type not in ("command", "variable_assignments", "ERROR"):
            continue
        for child in node.children:
            if child.type == "variable_assignment" and _END_OF_LINE.match(text, child.end_byte):
                ends.append(child.end_byte)
    return ends


def _syntax_error(node: Node) -> UnreadableFile:
    for part in (node, *node.children):
        opener = source(part).lstrip()[:1]
        if opener and opener in "'\"`" and part.type not in ("string", "raw_string", "command_substitution"):
            return UnreadableFile(f"the {opener} is never closed", part.start_point.row + 1)
    line = node.start_point.row + 1
    if node.is_missing or any(part.type in _OPENERS for part in node.children):
        return UnreadableFile("the script ends early: is a fi, done, esac or closing bracket missing?", line)
    return UnreadableFile(f"not a shell script: unexpected {quote(source(node).split()[0])}", line)
