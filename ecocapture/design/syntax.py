"""Translate the code in a formula or condition to Python.

The code is Python with R's operators added. Where both languages have an operator, as with
``^``, ``&`` and ``|``, it has R's meaning and precedence. In the translation, variables are
called ``_v0``, ``_v1`` and so on, so that any column name can be used.
"""

import ast
import keyword
import re
from collections.abc import Collection, Sequence
from functools import reduce

from ecocapture.design.tokens import Token, match_name, tokenize
from ecocapture.design.vocabulary import MODULES, is_r_function, is_value

_RESPELLED = {"^": "**", "&": "and", "&&": "and", "|": "or", "||": "or"}
# R's operators that bind more tightly than * and /, from the tightest.
_TIGHT = (
    {":": "_range({}, {})"},
    {"%in%": "(({}) in ({}))", "%%": "(({}) % ({}))", "%/%": "(({}) // ({}))"},
)
_SIGNS = ("-", "+", "~")
_ENDS_NEGATION = (",", "and", "or", "if", "else", "for")
_PYTHON_CONSTANTS = ("True", "False", "None")


class _Operand(str):
    """Translated code that is a value, as opposed to an operator or a keyword."""


class Translation:
    """Code as a Python expression. Raises SyntaxError if it cannot be read.

    Attributes
    ----------
    tree
        The expression.
    variables
        The variable behind each placeholder.
    functions
        The functions that it calls by name, as they were written.
    """

    def __init__(self, text: str, known: Collection[str]) -> None:
        self._known, self._quoted, self._locals = known, list[str](), set[str]()
        self.variables: dict[str, str] = {}
        self.functions: list[str] = []
        self.tree = ast.parse(self._translate(tokenize(text), ""), mode="eval").body
        # This order is that of the columns of the result tables.
        names = [node.id for node in ast.walk(self.tree) if isinstance(node, ast.Name)]
        ordered = (name for name in [*self._quoted, *names] if name in self.variables)
        self.variables = {name: self.variables[name] for name in ordered}

    @property
    def source(self) -> str:
        """The expression, with each operator as a call to the function that `vocabulary` has."""
        return ast.unparse(_OperatorsAsCalls().visit(ast.parse(ast.unparse(self.tree))))

    def _translate(self, tokens: Sequence[Token], bracket: str) -> str:
        """Return the Python source for the tokens inside one ``bracket`` ("" at the top level)."""
        self._find_locals(tokens)
        items: list[str] = []
        for k, token in enumerate(tokens):
            following = tokens[k + 1] if k + 1 < len(tokens) else None
            after_operand = bool(items) and isinstance(items[-1], _Operand)
            if token.kind == "(" and items and items[-1] == "Q":
                items[-1] = self._named_by_text(token)
            elif token.kind in ("(", "[", "{"):
                code = token.kind + self._translate(token.inner, token.kind) + token.text[-1]
                items.append(_Operand(items.pop() + code if after_operand else code))
            elif token.kind == "name" and after_operand and token.text.startswith("."):
                items[-1] = _Operand(items[-1] + token.text)
            elif token.kind == "name":
                items.append(self._name(token.text, items[-1] if items else "", following))
            elif token.kind == "quoted":
                items.append(self._variable(token.text[1:-1]))
                self._quoted.append(items[-1])
            elif token.kind == "operator":
                items.append(_RESPELLED.get(token.text, token.text))
            else:
                items.append(_Operand(token.text.removesuffix("L")))
        colon_is_python = bracket in ("[", "{") or "lambda" in items
        for templates in _TIGHT[1:] if colon_is_python else _TIGHT:
            _apply_tight_operators(items, templates)
        _apply_negations(items)
        return " ".join(items)

    def _find_locals(self, tokens: Sequence[Token]) -> None:
        """Note the names that a lambda or a comprehension binds."""
        words = " ".join(t.text if t.kind in ("name", "operator") else "?" for t in tokens)
        for names in re.findall(r"\b(?:lambda|for) (\w+(?: , \w+)*) (?::|in )", words):
            self._locals.update(names.split(" , "))

    def _variable(self, name: str) -> _Operand:
        """Return a variable's placeholder, giving it one if it is new."""
        name = match_name(name, self._known) or name
        placeholders = {variable: placeholder for placeholder, variable in self.variables.items()}
        placeholder = placeholders.get(name, f"_v{len(placeholders)}")
        self.variables[placeholder] = name
        return _Operand(placeholder)

    def _named_by_text(self, arguments: Token) -> _Operand:
        """Return the placeholder of the column that ``Q("...")`` names."""
        if [token.kind for token in arguments.inner] != ["string"]:
            raise SyntaxError('Q takes the name of a column in quotes, as in Q("body mass").')
        return self._variable(ast.literal_eval(arguments.inner[0].text))

    def _name(self, name: str, previous: str, following: Token | None) -> str:
        """Translate a name, which may have dots in it: a variable, function or keyword."""
        if keyword.iskeyword(name) and not self._keyword_is_variable(name, previous, following):
            return _Operand(name) if name in _PYTHON_CONSTANTS else name
        if following is not None and following.text == "=":
            return name.replace(".", "_")
        parts, called = name.split("."), following is not None and following.kind == "("
        if parts[0] in self._locals:
            return _Operand(name)
        in_module = parts[0] in MODULES and len(parts) > 1
        if not (called and is_r_function(name)):
            for n in range(len(parts) - called, int(in_module), -1):
                if variable := match_name(".".join(parts[:n]), self._known):
                    return _Operand(".".join([self._variable(variable), *parts[n:]]))
        if in_module or (not called and is_value(parts[0])):
            return _Operand(name)
        # R's short forms are read only as options, so that sex == F is not false in silence.
        if previous == "=" and name in ("T", "F"):
            return _Operand(str(name == "T"))
        if not called:
            return self._variable(name)
        if len(parts) > 1 and not is_r_function(name):
            return _Operand(f"{self._variable('.'.join(parts[:-1]))}.{parts[-1]}")
        self.functions.append(name)
        return _Operand(name.replace(".", "_"))

    def _keyword_is_variable(self, name: str, previous: str, following: Token | None) -> bool:
        """Return whether a column is named like a keyword, and this is where a value goes."""
        if name not in self._known or isinstance(previous, _Operand):
            return False
        if name in ("not", "lambda"):
            return following is None or following.kind == "operator" or following.text == "in"
        return (previous, name) != ("not", "in")


def _apply_tight_operators(items: list[str], templates: dict[str, str]) -> None:
    """Replace each of these operators and its operands, with their signs and powers, by one."""

    def is_operand(k: int) -> bool:
        return 0 <= k < len(items) and isinstance(items[k], _Operand)

    while positions := [k for k, item in enumerate(items) if item in templates]:
        middle = positions[0]
        first, last = middle - 1, middle + 1
        while first > 0:
            if items[first - 1] in _SIGNS and not is_operand(first - 2):
                first -= 1
            elif items[first - 1] == "**" and is_operand(first - 2):
                first -= 2
            else:
                break
        while last + 1 < len(items):
            if items[last] in _SIGNS:
                last += 1
            elif items[last + 1] == "**":
                last += 2
            else:
                break
        if not (is_operand(middle - 1) and is_operand(last)):
            raise SyntaxError(f'"{items[middle]}" needs a value on each side.')
        sides = " ".join(items[first:middle]), " ".join(items[middle + 1 : last + 1])
        items[first : last + 1] = [_Operand(templates[items[middle]].format(*sides))]


def _apply_negations(items: list[str]) -> None:
    """Replace each "!", which covers everything up to the next & or |, by Python's "not"."""
    for k in reversed([k for k, item in enumerate(items) if item == "!"]):
        end = next((j for j in range(k, len(items)) if items[j] in _ENDS_NEGATION), len(items))
        items[k:end] = [_Operand(f"(not {' '.join(items[k + 1 : end])})")]


class _OperatorsAsCalls(ast.NodeTransformer):
    """Rewrites ``a + b`` as ``_Add(a, b)``, and so on."""

    @staticmethod
    def _call(operator: ast.AST, *operands: ast.expr) -> ast.expr:
        return ast.Call(ast.Name(f"_{type(operator).__name__}", ast.Load()), list(operands), [])

    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        return self._call(node.op, self.visit(node.left), self.visit(node.right))

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.expr:
        return self._call(node.op, self.visit(node.operand))

    def visit_BoolOp(self, node: ast.BoolOp) -> ast.expr:
        return reduce(lambda a, b: self._call(node.op, a, b), map(self.visit, node.values))

    def visit_Compare(self, node: ast.Compare) -> ast.expr:
        sides = [self.visit(side) for side in [node.left, *node.comparators]]
        links = [self._call(op, *sides[k : k + 2]) for k, op in enumerate(node.ops)]
        return reduce(lambda a, b: self._call(ast.And(), a, b), links)


def is_comparison(text: str, known: Collection[str]) -> bool:
    """Return whether the code is a comparison, or comparisons joined by and, or and not."""
    try:
        tree = Translation(text, known).tree
    except SyntaxError:
        return False
    negated = isinstance(tree, ast.UnaryOp) and isinstance(tree.op, ast.Not | ast.Invert)
    return negated or isinstance(tree, ast.Compare | ast.BoolOp)


def tidy_spelling(text: str, known: Collection[str]) -> str:
    """Return the code with Python's spacing and quotes, to name coefficients by.

    Code that Python cannot read, or from which it would drop brackets that matter, is kept as it
    was written.
    """
    hidden: list[str] = []

    def hide_names(token: Token) -> str:
        if token.kind in ("(", "[", "{"):
            return token.kind + " ".join(map(hide_names, token.inner)) + token.text[-1]
        name = token.text.strip("`")
        plain = name.isidentifier() and not keyword.iskeyword(name)
        if token.kind == "quoted" or (token.kind == "name" and not name.isascii()):
            hidden.append(name if plain else token.text)
            return f"_hidden{len(hidden) - 1}_"
        return token.text

    try:
        tidied = ast.unparse(ast.parse(" ".join(map(hide_names, tokenize(text))), mode="eval"))
        tidied = re.sub(r"_hidden(\d+)_", lambda match: hidden[int(match[1])], tidied)
        before, after = Translation(text, known), Translation(tidied, known)
    except SyntaxError:
        return text.strip()
    same = (before.source, before.variables) == (after.source, after.variables)
    return tidied if same else text.strip()
