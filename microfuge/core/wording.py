"""Words for messages: a validator's findings as a user would put them, and users' own text."""

import re

from pydantic_core import ErrorDetails

# By pydantic's name for the finding, or the start of it. Its own words speak of Python's types.
_FINDINGS = {
    "missing": "is required",
    "too_long": "may have at most {max_length:,} entries",
    "too_short": "needs at least one entry",
    "string_too_long": "may have at most {max_length:,} characters",
    "string_too_short": "must not be empty",
    "string_pattern": "is empty, or has a character that it may not have",
    "greater_than_equal": "must be at least {ge:,.15g}",
    "greater_than": "must be above {gt:,.15g}",
    "less_than_equal": "must be at most {le:,.15g}",
    "less_than": "must be below {lt:,.15g}",
    "literal_error": "must be {expected}",
    "json_invalid": "not valid JSON: {error}",
    "int_parsing_size": "is too large",
    "int_": "must be a whole number, with no quotes",
    "float_": "must be a number",
    "finite_": "must be a number",
    "bool_": "must be true or false, with no quotes",
    "string_": "must be text, in quotes",
    "path_": "must be a path, in quotes",
    "list_": "must be a list, in square brackets",
    "tuple_": "must be a list, in square brackets",
    "dict_": "must be a table",
    "model_": "must be a table",
}
_CONTROL = re.compile("[\0-\x1f\x7f-\x9f\u2028\u2029]")


def explain(problem: ErrorDetails) -> str:
    """Say what is wrong with a value, without showing it: it may be a secret."""
    context = problem.get("ctx", {})
    if problem["type"] == "value_error":
        return str(context["error"])
    words = next((x for kind, x in _FINDINGS.items() if problem["type"].startswith(kind)), None)
    return words.format_map(context) if words else "is not a value that it can take"


def one_line(text: str) -> str:
    """Spell out line breaks and other control characters, so that text cannot forge a line."""
    return _CONTROL.sub(lambda found: repr(found[0])[1:-1], text)


def counted(count: int, noun: str) -> str:
    """Write `1 row` or `2,000 rows`."""
    return f"{count:,} {noun}{'s' * (count != 1)}"
