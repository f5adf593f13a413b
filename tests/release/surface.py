"""The public names and signatures, and the command line's flags, as plain data."""

import argparse
import dataclasses
import enum
import inspect
from unittest import mock

import hedojax as hj
from hedojax.cli import main

MODULES = {
    "hedojax": hj,
    "hedojax.core": hj.core,
    "hedojax.prepare": hj.prepare,
    "hedojax.simulate": hj.simulate,
}
POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")


def parameters(function):
    """Each parameter's name, kind and default. Annotations may change freely."""
    return [
        [one.name, one.kind.name, None if one.default is one.empty else repr(one.default)]
        for one in inspect.signature(function).parameters.values()
    ]


def members(cls):
    """A class's public methods with their parameters, and its other public attributes."""
    found = {}
    if dataclasses.is_dataclass(cls):
        found |= dict.fromkeys(field.name for field in dataclasses.fields(cls))
    for base in reversed(cls.__mro__):
        if base.__module__.startswith("hedojax"):
            for name, member in vars(base).items():
                found[name] = parameters(member) if inspect.isfunction(member) else None
    if issubclass(cls, enum.Enum):
        found = {member.name: member.value for member in cls}
    hooks = ("__call__", "__maketables")
    return {n: m for n, m in found.items() if not n.startswith("_") or n.startswith(hooks)}


def describe(value, module):
    if inspect.ismodule(value):
        return {}
    if not inspect.isclass(value):
        return {"parameters": parameters(value)}
    described = {"members": members(value)}
    if issubclass(value, BaseException | tuple):
        described["bases"] = dict.fromkeys(base.__name__ for base in value.__mro__)
    # The results of hedojax's own functions are made only through those functions.
    if module is not hj and not issubclass(value, enum.Enum):
        described["parameters"] = parameters(value)
    return described


def names():
    return {
        f"{title}.{name}": describe(getattr(module, name), module)
        for title, module in MODULES.items()
        for name in module.__all__
    }


def accepts_old_calls(old, new):
    """Whether parameters keep their names, places and defaults, and any new one is optional."""
    required = {name for name, _, default in old if default is None}
    new = [[name, kind, None if name in required else default] for name, kind, default in new]
    positional = [one for one in old if one[1] in POSITIONAL]
    added = [one for one in new if one not in old]
    kept = new[: len(positional)] == positional and all(one in new for one in old)
    return kept and all(default is not None for _, _, default in added)


def breaks(old, new):
    """What a name's ``new`` description has lost or changed."""
    if not accepts_old_calls(old.get("parameters", []), new.get("parameters", [])):
        yield "parameters"
    yield from set(old.get("bases", ())) - set(new.get("bases", ()))
    for member, recorded in old.get("members", {}).items():
        found = new["members"].get(member, "gone")
        both_methods = isinstance(recorded, list) and isinstance(found, list)
        if not (accepts_old_calls(recorded, found) if both_methods else found == recorded):
            yield member


def flags():
    """Every command's arguments, from the parser that `main` itself uses."""
    parsing = mock.patch.object(
        argparse.ArgumentParser, "parse_args", autospec=True, side_effect=StopIteration
    )
    with parsing as parse_args:
        try:
            main([])
        except StopIteration:
            top = parse_args.call_args.args[0]
    commands = next(action.choices for action in actions(top) if action.dest == "command")
    return {
        f"{name} {flag}": {
            "dest": action.dest,
            "nargs": action.nargs,
            "default": action.default,
            "const": action.const,
            "required": action.required,
        }
        for name, parser in {"hedojax": top, **commands}.items()
        for action in actions(parser)
        for flag in action.option_strings or [action.dest]
    }


def actions(parser):
    return vars(parser)["_actions"]  # argparse has no public list of them
