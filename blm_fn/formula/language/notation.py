"""What a formula means: its response, its terms and its effects, in the notation of R and lme4.

The left side is arithmetic. The right side is an algebra of sets of terms, from loose to tight:

    a + b, a - b    union and difference; 1 and 0 switch the intercept on and off
    a * b, a / b    a + b + a:b, and a + a:b
    a %in% b        b:a
    a : b           each term of a times each term of b
    a ^ k           a * a * … * a, also written a ** k
"""

from __future__ import annotations

import itertools
from collections.abc import Iterable
from typing import NamedTuple, TypeAlias

from blm_fn.errors import InputError, warn
from blm_fn.formula.language.factors import Scope, TermFactor, code_factor, name_factor
from blm_fn.formula.language.specials import Smooth, call_of, read_offset, read_smooth
from blm_fn.formula.language.tokens import Token, tokens_of, unreadable
from blm_fn.inputs.scalars import MAX_COLUMNS

_CLOSERS = {"(": ")", "[": "]"}
_DEEPEST = 50
"""Of brackets within brackets, so that Python's own limit on recursion is never met."""


class Term(NamedTuple):
    """The product of some factors and a number. With no factors, it is the intercept."""

    factors: tuple[TermFactor, ...] = ()
    scale: float = 1.0

    @property
    def name(self) -> str:
        scale = [f"{self.scale:g}"] * (self.scale != 1)
        return ":".join([*scale, *(factor.label for factor in self.factors)])

    @property
    def key(self) -> frozenset[str]:
        """What makes two terms the same: a:b is b:a."""
        return frozenset(factor.code for factor in self.factors)

    def times(self, other: Term) -> Term:
        if other.factors and other.key <= self.key:  # x:x is x, and so for 2:x
            return self
        others = (factor for factor in other.factors if factor.code not in self.key)
        return Term((*self.factors, *others), self.scale * other.scale)


Terms: TypeAlias = dict[frozenset[str], Term]
"""A set of terms, in the order of their first appearance."""


class Bar(NamedTuple):
    """Some terms that vary by a group, as in (x | g)."""

    terms: tuple[Term, ...]
    group: tuple[str, ...]
    correlated: bool


class Notation(NamedTuple):
    """A formula, understood. Terms are in order of their degree, so an intercept is first."""

    response: TermFactor
    terms: tuple[Term, ...]
    bars: tuple[Bar, ...]
    without_bars: str
    smooths: tuple[Smooth, ...]
    offsets: tuple[TermFactor, ...]


def _gathered(terms: Iterable[Term]) -> Terms:
    gathered: Terms = {}
    for term in terms:
        gathered.setdefault(term.key, term)
        if len(gathered) > MAX_COLUMNS:
            raise InputError(
                f"The formula has more than {MAX_COLUMNS:,} terms, which is the limit. "
                "Use fewer interactions."
            )
    return gathered


def _union(*sets: Terms) -> Terms:
    return _gathered(term for terms in sets for term in terms.values())


def _interaction(left: Terms, right: Terms) -> Terms:
    return _gathered(a.times(b) for a in left.values() for b in right.values())


def _inside(outer: Terms, inner: Terms) -> Terms:
    """c %in% (a + b) is a:b:c."""
    whole = Term()
    for term in outer.values():
        whole = whole.times(term)
    return _interaction(_gathered([whole]), inner)


def _misplaced_bar(formula: str) -> InputError:
    return InputError(
        f"formula has a | that cannot be read; got {formula!r}. A random effect is added in its "
        "own brackets, as in y ~ x + (x | g)."
    )


class _Reader:
    """Recursive descent over the tokens of a right side, or of one side of a bar."""

    def __init__(
        self, formula: str, tokens: list[Token], scope: Scope, response: TermFactor
    ) -> None:
        self.formula = formula
        self.tokens = [*tokens, Token("end", "", 0, 0)]
        self.scope = scope
        self.response = response
        self.place = 0
        self.intercept = True
        self.removing = False  # whether an odd number of minus signs applies here

    def terms(self) -> tuple[Term, ...]:
        """All the terms, with the intercept unless it is switched off."""
        found = self._sum()
        if (token := self.tokens[self.place]).kind != "end":
            raise self._unexpected(token)
        varying = sorted((t for t in found.values() if t.factors), key=lambda t: len(t.factors))
        return (Term(),) * self.intercept + tuple(varying)

    def _take(self, *signs: str) -> str | None:
        token = self.tokens[self.place]
        if token.kind != "sign" or token.text not in signs:
            return None
        self.place += 1
        return token.text

    def _unexpected(self, token: Token) -> InputError:
        if token.text in ("|", "||"):
            return _misplaced_bar(self.formula)
        if token.kind == "end":
            return unreadable(self.formula, "it ends where a term or a bracket should follow.")
        return unreadable(
            self.formula,
            f"{token.text!r} is out of place at {token.start}. Put arithmetic and comparisons in "
            "I(), and a name with spaces or signs in backticks.",
        )

    def _sum(self) -> Terms:
        terms: Terms = {}
        while True:
            minus = False
            while sign := self._take("+", "-"):
                minus ^= sign == "-"
            self.removing ^= minus
            operand = self._product()
            self.removing ^= minus
            if minus:
                terms = {key: term for key, term in terms.items() if key not in operand}
            else:
                terms = _union(terms, operand)
            if self.tokens[self.place][:2] not in (("sign", "+"), ("sign", "-")):
                return terms

    def _product(self) -> Terms:
        left = self._within()
        while sign := self._take("*", "/"):
            right = self._within()
            if sign == "*":
                left = _union(left, right, _interaction(left, right))
            else:
                left = _union(left, _inside(left, right))
        return left

    def _within(self) -> Terms:
        inner = self._interaction()
        while self._take("%in%"):
            inner = _inside(self._interaction(), inner)
        return inner

    def _interaction(self) -> Terms:
        intercept = self.intercept
        terms = self._power()
        while self._take(":"):
            other = self._power()
            if self.intercept != intercept and not (terms and other):
                raise unreadable(self.formula, "a term is multiplied by 0. Write + 0 by itself.")
            terms = _interaction(terms, other)
            self.intercept = intercept  # in a product, 1 is only a term
        for term in terms.values():
            if not term.factors and term.scale != 1:
                reason = f"{term.scale:g} is no term. Put arithmetic in I(), as in I(x / 2)."
                raise unreadable(self.formula, reason)
        return terms

    def _power(self) -> Terms:
        first = self.tokens[self.place]
        base = self._atom()
        if not self._take("^", "**"):
            return base
        exponent = self.tokens[self.place]
        if exponent.kind != "number" or not exponent.text.isdecimal() or int(exponent.text) < 1:
            reason = "a power of terms must be 1, 2, 3… For a column's own power, write I(x**0.5)."
            raise unreadable(self.formula, reason)
        self.place += 1
        if first.kind != "sign":
            warn(
                f"In a formula, a power crosses terms, so that of {first.text!r} alone changes "
                f"nothing. For arithmetic, write I({first.text}**{exponent.text})."
            )
        terms = base
        for _ in range(min(int(exponent.text), len(base)) - 1):
            terms = _interaction(terms, base)
        return terms

    def _atom(self) -> Terms:
        if opener := self._take(*_CLOSERS):
            terms = self._sum()
            if not self._take(_CLOSERS[opener]):
                raise self._unexpected(self.tokens[self.place])
            return terms
        if self._take("."):
            used = self.response.columns.values()
            others = (name for name in self.scope.columns if name not in used)
            return _gathered(Term((name_factor(name),)) for name in others)
        token = self.tokens[self.place]
        if token.kind in ("sign", "end"):
            raise self._unexpected(token)
        self.place += 1
        if token.kind == "number":
            return self._number(float(token.text))
        if token.kind == "code":
            factor = code_factor(token.text, self.scope)
            if self.removing and call_of(factor, "offset", self.scope.context):
                raise unreadable(self.formula, "an offset is added. To subtract, write offset(-x).")
            return _gathered([Term((factor,))])
        if self.removing and token.text not in (*self.scope.columns, *self.scope.context):
            warn(f"The formula takes out {token.text!r}, which is not a column of table.")
        return _gathered([Term((name_factor(token.text),))])

    def _number(self, value: float) -> Terms:
        if value in (0, 1):
            self.intercept = (value == 1) != self.removing
        return _gathered([Term(scale=value)] if value else [])


def _outside(tokens: list[Token], *signs: str) -> list[int]:
    """The places of some signs, outside all brackets."""
    places = []
    depth = 0
    for place, token in enumerate(tokens):
        if token.kind == "sign":
            depth += (token.text in _CLOSERS) - (token.text in _CLOSERS.values())
            if depth > _DEEPEST:
                raise InputError(f"formula has brackets more than {_DEEPEST} deep.")
            if depth == 0 and token.text in signs:
                places.append(place)
    return places


def _response(formula: str, tokens: list[Token], scope: Scope) -> TermFactor:
    """The left side as Python code, in which ^ is a power as it is in R."""
    if len(tokens) == 1 and tokens[0].kind == "name":
        return name_factor(tokens[0].text)
    if _outside(tokens, "|", "||"):
        raise _misplaced_bar(formula)
    pieces = []
    for before, token in zip([tokens[0], *tokens], tokens, strict=False):
        pieces.append(" " * (token.start > before.stop))
        if token.kind == "code":
            pieces.append(f"({token.text})")
        elif token.kind == "name" and token.text in scope.columns:
            pieces.append(f"`{token.text}`")
        else:
            source = formula[token.start : token.stop]
            pieces.append({"^": "**", ":": "*"}.get(source, source))
    return code_factor("".join(pieces), scope)


def _unbracketed(tokens: list[Token]) -> list[Token]:
    while tokens and tokens[0][:2] == ("sign", "(") and _outside(tokens, ")") == [len(tokens) - 1]:
        tokens = tokens[1:-1]
    return tokens


def _group(term: Term) -> tuple[str, ...]:
    for factor in term.factors:
        if factor.column is None:
            raise InputError(
                f"A group in a formula must be a column, a:b or a/b; got {factor.text!r}. Add it "
                "to the table as a column."
            )
    return tuple(factor.column for factor in term.factors if factor.column is not None)


def _bars(formula: str, tokens: list[Token], scope: Scope, response: TermFactor) -> list[Bar]:
    """The effects that a summand stands for, if it is a bar in brackets. (x | a/b) is two."""
    inside = _unbracketed(tokens)
    if len(inside) == len(tokens) or len(places := _outside(inside, "|", "||")) != 1:
        return []
    (place,) = places
    terms = _Reader(formula, inside[:place], scope, response).terms()
    groups = _Reader(formula, inside[place + 1 :], scope, response).terms()
    bars = [Bar(terms, _group(g), inside[place].text == "|") for g in groups if g.factors]
    if not (terms and bars):
        raise unreadable(formula, "an effect needs a term before its | and a group after it.")
    return bars


def _without_response(terms: tuple[Term, ...], response: TermFactor) -> tuple[Term, ...]:
    kept = tuple(term for term in terms if term.key != {response.code})
    if len(kept) < len(terms):
        warn(
            f"The response {response.text!r} is on the formula's right too, and is left out there."
        )
    return kept


def _set_apart(
    terms: tuple[Term, ...], bars: list[Bar], scope: Scope
) -> tuple[tuple[Term, ...], tuple[Smooth, ...], tuple[TermFactor, ...]]:
    """The ordinary terms, the smooths and the offsets. A smooth's `by` becomes a term too."""
    ordinary: list[Term] = []
    smooths: list[Smooth] = []
    offsets: list[TermFactor] = []
    in_bars = [term for bar in bars for term in bar.terms]
    for place, term in enumerate([*terms, *in_bars]):
        is_fixed = place < len(terms)
        calls = [
            (name, factor, call)
            for factor in term.factors
            for name in ("s", "offset")
            if (call := call_of(factor, name, scope.context))
        ]
        if not calls:
            if is_fixed:
                ordinary.append(term)
            continue
        (name, factor, call), *_ = calls
        if not is_fixed or term != Term((factor,)):
            advice = " For a curve in each group, write s(x, by=g)." * (name == "s")
            raise InputError(f"{factor.text} must be a term by itself, outside any bar.{advice}")
        if name == "s":
            smooths.append(read_smooth(factor, call, scope.context))
        else:
            offsets.append(read_offset(factor, call, scope.context))
    margins = (Term((smooth.by,)) for smooth in smooths if smooth.by is not None)
    every = sorted(_gathered([*ordinary, *margins]).values(), key=lambda term: len(term.factors))
    return tuple(every), tuple(smooths), tuple(offsets)


def read_notation(formula: str, scope: Scope) -> Notation:
    """Understand a formula, given the names of a table's columns."""
    *tokens, _ = tokens_of(formula)
    tildes = _outside(tokens, "~")
    if len(tildes) != 1 or tildes[0] in (0, len(tokens) - 1):
        raise InputError(f'formula must have the form "response ~ terms"; got {formula!r}.')
    (tilde,) = tildes
    response = _response(formula, tokens[:tilde], scope)
    right = tokens[tilde + 1 :]
    summands: list[list[Token]] = []
    bars: list[Bar] = []
    for start, stop in itertools.pairwise(sorted({0, *_outside(right, "+", "-"), len(right)})):
        summand = right[start:stop]
        signed = summand[0][:2] == ("sign", "+")
        if found := _bars(formula, summand[signed:], scope, response):
            bars += found
        else:
            summands.append(summand)
    terms: tuple[Term, ...] = (Term(),)
    if summands:
        terms = _Reader(formula, list(itertools.chain(*summands)), scope, response).terms()
    plain = formula
    if bars:
        rest = " ".join(formula[summand[0].start : summand[-1].stop] for summand in summands)
        plain = f"{formula[: tokens[tilde].start].strip()} ~ {rest.removeprefix('+').strip() or 1}"
    terms, smooths, offsets = _set_apart(_without_response(terms, response), bars, scope)
    return Notation(response, terms, tuple(bars), plain, smooths, offsets)
