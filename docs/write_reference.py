"""Write reference.md from the docstrings of the public names: python docs/write_reference.py"""

import importlib
import inspect
import re
from pathlib import Path

MODULES = ("optim", "steps", "transformers", "lightning", "deterministic", "errors")
HEAD = """# Reference

The public names. `python docs/write_reference.py` makes this page from their docstrings.
"""


def signature(function):
    """Without annotations, whose text depends on the release of torch."""
    found = inspect.signature(function).parameters.values()
    public = [p for p in found if p.name not in ("self", "cls") and p.name[0] != "_"]
    plain = [p.replace(annotation=p.empty) for p in public]
    return re.sub(r" at 0x\w+", "", str(inspect.Signature(plain)))


def prose(item):
    """A docstring as Markdown: the entries of its sections become lists."""
    text = inspect.cleandoc(item.__doc__).replace("``", "`").replace("*args", r"\*args")
    text = re.sub(r"`[^`]*`", lambda code: code[0].replace(r"\*", "*"), text)
    head, *sections = re.split(r"(?m)^(Args|Attributes|Options|Returns|Raises):\n", text)
    for title, body in zip(sections[::2], sections[1::2], strict=True):
        body = re.sub(r"(?m)^    ([\w*\\]+(?:, \w+)*): ", r"- `\1`: ", body).replace(r"`\*", "`*")
        head += f"{title}:\n\n" + re.sub(r"(?m)^ {4,}", "  ", body)
    return head.strip()


def members(kind):
    own = dict(vars(kind))
    if hasattr(kind, "step"):  # torch copies an inherited step into a class at its first use
        own["step"] = own.pop("step", kind.step)
    for name, member in own.items():
        is_property = isinstance(member, property)
        if name[0] != "_" and (is_property or inspect.isfunction(member)) and member.__doc__:
            yield f"**`.{name}{'' if is_property else signature(member)}`** {prose(member)}\n"


def describe(name, item):
    yield f"### {name}\n"
    start = vars(item).get("__init__") if inspect.isclass(item) else item
    if inspect.isfunction(start):
        yield f"`{name}{signature(start)}`\n"
    yield prose(item) + "\n"
    if inspect.isclass(item):
        yield from members(item)


def page():
    parts = [HEAD]
    for module in (importlib.import_module(f"specgrad.{name}") for name in MODULES):
        parts.append(f"## {module.__name__}\n\n{prose(module)}\n")
        for name in sorted(module.__all__, key=str.lower):
            parts += describe(name, getattr(module, name))
    return "\n".join(parts)


if __name__ == "__main__":
    Path(__file__).with_name("reference.md").write_text(page(), encoding="utf-8")
