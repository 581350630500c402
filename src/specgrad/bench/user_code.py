"""Which of the user's code a study's method runs."""

from collections.abc import Mapping
from typing import Any

from specgrad.user_code import fingerprint


def own_rule(options: Mapping[str, Any]) -> str | None:
    """The ``module:name`` of the user's step rule among a method's options, if there is one."""
    return rule if isinstance(rule := options.get("rule"), str) and ":" in rule else None


def method_code(method: str, options: Mapping[str, Any], as_imported: bool = False) -> str:
    """The fingerprint of a method and its rule: "" if both are built in."""
    # The user's own method may mean anything by an option of that name.
    rule = None if ":" in method else own_rule(options)
    return fingerprint(rule or method, as_imported)
