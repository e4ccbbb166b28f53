"""Every released name, argument, default and flag is still there, and in its place."""

import inspect
import json
from enum import Enum
from importlib import import_module
from pathlib import Path

import pytest
from typer.main import get_command

RELEASED = json.loads((Path(__file__).parent / "released.json").read_text())


def shown(default):
    return "a function" if inspect.isfunction(default) else repr(default)


def surface(path):
    """Parameters as [name, kind, default], an enum's members, or a command's flags."""
    module, _, names = path.partition(":")
    if module.endswith(".cli"):
        command = get_command(import_module(module).app).commands[names]
        return [flag for option in command.params for flag in option.opts + option.secondary_opts]
    thing = import_module(module)
    for name in names.split("."):
        thing = getattr(thing, name)
    if inspect.isclass(thing) and issubclass(thing, Enum):
        return [[member.name, str(member.value)] for member in thing]
    if not (inspect.isclass(thing) or inspect.isfunction(thing)):
        return []
    return [
        [each.name, each.kind.name, None if each.default is each.empty else shown(each.default)]
        for each in inspect.signature(thing).parameters.values()
    ]


@pytest.mark.parametrize("path", RELEASED)
def test_it_still_takes_what_it_took(path):
    then, now = RELEASED[path], surface(path)
    assert [each for each in then if each not in now] == []
    if then and len(then[0]) == 3 and not isinstance(then[0], str):
        positional = [each for each in then if each[1] != "KEYWORD_ONLY"]
        assert now[: len(positional)] == positional
        assert all(default is not None for *_, default in (e for e in now if e not in then))
