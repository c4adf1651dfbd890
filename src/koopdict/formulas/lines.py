"""The statements of a law, each read by itself."""

import re
import unicodedata
from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace

from koopdict.errors import InputError
from koopdict.formulas.shapes import Shape, level_name
from koopdict.formulas.syntax import FUNCTIONS, MAX_LENGTH, NUMPY, Node, parse, shortened
from koopdict.formulas.typeset import plain

MAX_LINES = 500
MOST_ARGUMENTS = 2  # of an unknown function; Gaussians would need far more data to fill a third
NAME = r"[^\W\d]\w*"

# Each has three groups, for the name, the mark and the body. The first form that matches holds.
_FORMS = {
    "rate": rf"({NAME}) ?(''?) ?=(.*)",
    "start": rf"({NAME} ?'?) ?\((.*?)\) ?=(.*)",
    "jump": rf"({NAME} ?'?) ?([+-])=(.*)",
    "definition": rf"({NAME})() ?=(.*)",
    "per run": r"()()(?i:per[ _]run) ?:(.*)",
    "population": r"()()(?i:population) ?:(.*)",
    "bounds": r"()()(.*[<>].*)",
}
# A field's law has these too, and they are tried first.
_PLACE = r"\( ?([xyz] ?=.*?) ?\)"
_FORMS_OF_FIELDS = {
    "ring": rf"({NAME}) ?{_PLACE} ?= ?\1 ?{_PLACE}",
    "edge": rf"({NAME}) ?{_PLACE} ?=(.*)",
}
_SPELLINGS_OF_FIELDS = {  # other ways to write a left side, and the usual one
    rf"^({NAME})_tt ?=": r"\1'' =",
    rf"^({NAME})_t ?=": r"\1' =",
    rf"^({NAME} ?'?) ?\((?: ?[xyz] ?,)* ?(?:t ?= ?)?([^,=]*?)\) ?=": r"\1(\2) =",
    rf"^({NAME}) ?\( ?(?:x ?= ?)?([^,=]*?) ?, ?t ?\) ?=": r"\1(x=\2) =",
}
OPERATORS = ("dx", "dy", "dz")  # which differentiate a formula in space
_LEIBNIZ = re.compile(  # dx/dt = and d^2x/dt^2 =
    rf"^d(?P<second>\^?2|\^\(2\))? ?(?P<name>{NAME}) ?/ ?dt(?(second)\^?2) ?="
)
_NUMBER_BEFORE_A_FACTOR = re.compile(
    r"(?<![\w.])((?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?) (?=[^\W\d]|\()"
)
_POWER_OF_A_FUNCTION = re.compile(rf"\b(?:{'|'.join(FUNCTIONS)}|ln) ?\^ ?[+-]?$")
_UNKNOWN_TERMS = re.compile(r"^\? ?(?:\+|$|(?=-))|[+-] ?\?(?= ?(?:[+-]|$))")
_UNKNOWN_FUNCTION = re.compile(r"\? ?\((.*)\)")


def as_formula(text: str, of_fields: bool = False) -> Node:
    """Read a right-hand side as `equations()` prints it, with x' for x_t and 2 x for 2*x."""
    return parse(_with_products(without_primes(text)), OPERATORS if of_fields else ())


def without_primes(text: str) -> str:
    """Write x_t for x'."""
    return re.sub(rf"({NAME})'", r"\1_t", text)


def _with_products(text: str) -> str:
    """Write 2*x for 2 x. But sin^2 x is no product, and is left for the parser to refuse."""

    def product(number: re.Match[str]) -> str:
        is_exponent = _POWER_OF_A_FUNCTION.search(text, 0, number.start())
        return number[0] if is_exponent else f"{number[1]}*"

    return _NUMBER_BEFORE_A_FACTOR.sub(product, text)


@dataclass(frozen=True)
class Line:
    """One statement, as in `x'' = -k*x + ?`: a "rate" of the `name` x with the `mark` ''."""

    number: int
    text: str
    kind: str = ""  # a key of `_FORMS`
    name: str = ""  # a velocity is called x_t
    mark: str = ""  # a rate's primes, a start's time, an edge's place, or a jump's sign
    body: str = ""  # the right-hand side, without its ? and with a * in every product
    is_open: bool = False  # whether it had a ?
    of_fields: bool = False
    arguments: tuple[str, ...] = ()  # of an unknown function, which is a "definition"
    shape: Shape | None = None  # that a fit has given to it
    is_vetted: bool = False  # whether the law was read before, and its size found to be bearable

    def error(self, cause: str) -> InputError:
        """Give an error that quotes this line."""
        return InputError(f'Line {self.number} of the law, "{shortened(self.text)}": {cause}')

    def axes_in(self, fields: Collection[str]) -> set[str]:
        """Give the axes along which this line differentiates, or at whose edge it holds."""
        slopes = "|".join(rf"\b{re.escape(name)}_([xyz]+)\b" for name in fields)
        found = re.findall(rf"\bd([xyz]) ?\(|\( ?([xyz]) ?=|{slopes}", self.text)
        return set("".join(map("".join, found)))

    def formula(self, text: str | None = None) -> Node:
        """Read the body, or some other part of the line."""
        if self.shape and text is None:
            return self.shape.formula
        try:
            return as_formula(self.body if text is None else text, self.of_fields)
        except InputError as error:
            cause = re.sub("^Cannot read the term (['\"]).*?\\1: ", "", str(error))
            raise self.error(cause) from None


def read_lines(text: str, of_fields: bool = False) -> list[Line]:
    """Read each statement of a law. Comments and blank lines are left out."""
    if len(text) > MAX_LINES * MAX_LENGTH:
        raise InputError(
            f"A law may have {MAX_LINES} lines of {MAX_LENGTH} characters. Shorten it."
        )
    lines: list[Line] = []
    for number, statement in _statements(text):
        if len(lines) == MAX_LINES:
            raise InputError(
                f"A law may have {MAX_LINES} lines; line {number} is one more. Shorten it."
            )
        lines.append(_read_line(Line(number, statement, of_fields=of_fields)))
    return lines


def _statements(text: str) -> Iterator[tuple[int, str]]:
    """Yield each statement as plain text with single spaces, after the number of its row."""
    for number, row in enumerate(text.splitlines(), 1):
        code = row.partition("#")[0]
        try:
            code = plain(code)
        except InputError as error:
            raise Line(number, code.strip()).error(f"{error}.") from None
        # The names of columns are normalised alike, so that k₁ is k1 in both.
        for statement in unicodedata.normalize("NFKC", code).split(";"):
            if words := statement.split():
                yield number, " ".join(words)


def _read_line(unread: Line) -> Line:
    if len(unread.text) > MAX_LENGTH:
        raise unread.error(f"it is over {MAX_LENGTH} characters long. Give a part of it a name.")
    kind, name, mark, body = _parts(unread)
    if _UNKNOWN_FUNCTION.search(body):
        return _unknown_function(replace(unread, kind=kind, name=name, body=body))
    is_open = kind == "rate" and _has_unbracketed_question_mark(body)
    if is_open:
        body = _UNKNOWN_TERMS.sub("", body, count=1).strip() or "0"
    if kind == "start" and body == "?":
        raise unread.error(
            f"leave an unknown start out, and write an unknown function as {name} = ?(t)."
        )
    if kind == "definition" and body == "?":
        raise unread.error(f"name the arguments of an unknown function, as in {name} = ?(t).")
    if "?" in body:
        raise unread.error("? stands for missing terms. Add it once, as in x' = -k*x + ?.")
    if kind in ("start", "edge"):
        body = _without_time(body, mark)
    name = re.sub(" ?'", "_t", name)
    body = _with_products(body)
    return replace(unread, kind=kind, name=name, mark=mark, body=body, is_open=is_open)


def _unknown_function(line: Line) -> Line:
    """Read f = ?(a, b). It begins as a constant, beside which the arguments only count as used."""
    call = _UNKNOWN_FUNCTION.fullmatch(line.body)
    if line.kind != "definition" or not call or line.body.count("?") > 1:
        raise line.error(
            "an unknown function needs a line of its own, as in f = ?(x). Then write f here."
        )
    arguments = [each.strip() for each in call[1].split(",")]
    if not all(re.fullmatch(rf"{NAME}'?", each) for each in arguments):
        raise line.error(
            f"the arguments are names, as in {line.name} = ?(x). Give a formula a name first, as "
            "in z = x - y."
        )
    if len(arguments) > MOST_ARGUMENTS:
        raise line.error(
            f"an unknown function has at most {MOST_ARGUMENTS} arguments. Drop one, or write a sum "
            f"or a product of two functions, as in f = ?({arguments[0]}) and "
            f"g = ?({arguments[1]}, {arguments[2]})."
        )
    names = tuple(map(without_primes, arguments))
    if len(set(names)) < len(names):
        raise line.error(f"{arguments[0]} is an argument twice. Keep one of the two.")
    body = " + ".join([level_name(line.name), *(f"0*{each}" for each in arguments)])
    return replace(line, body=body, arguments=names)


def _parts(line: Line) -> tuple[str, ...]:
    """Give a line's kind, name, mark and body."""
    text = _LEIBNIZ.sub(_with_primes, line.text)
    forms = _FORMS
    if line.of_fields:
        forms = _FORMS_OF_FIELDS | _FORMS
        for spelling, usual in _SPELLINGS_OF_FIELDS.items():
            text = re.sub(spelling, usual, text)
    for kind, form in forms.items():
        if match := re.fullmatch(form, text):
            return kind, *(part.strip() for part in match.groups())
    if line.of_fields:
        raise line.error(
            "write u_t = …, u_tt = …, u(x=0) = …, u_x(x=1) = …, u(0) = …, y = … or k > 0, each on "
            "one line. A condition has just the field, or one derivative of it, on its left. "
            "Divide by any factor of that side."
        )
    raise line.error(
        "write x' = …, x'' = …, y = …, x(0) = …, x += dose, k > 0 or per run: k, each on one line."
    )


def _with_primes(leibniz: re.Match[str]) -> str:
    primes = "''" if leibniz["second"] else "'"
    return f"{leibniz['name']}{primes} ="


def _has_unbracketed_question_mark(body: str) -> bool:
    before, question_mark, _ = body.partition("?")
    return bool(question_mark) and before.count("(") == before.count(")")


def _without_time(body: str, time: str) -> str:
    """Write I for I(0) in a start such as S(0) = N - I(0), but leave cos(0) as it is."""

    def state(call: re.Match[str]) -> str:
        return call[0] if call[1] in NUMPY else call[1]

    return re.sub(rf"(?<![\w.])({NAME}'?) ?\( ?{re.escape(time)} ?\)", state, body)
