"""The commands, flags and settings as a document, and what would break a script written for an earlier one."""

from typing import get_args

from typer.main import get_command

from app.cli.main import command
from app.settings import Settings


def command_line():
    settings = [f"URNWISE_{name.upper()}" for name in Settings.model_fields]
    return {"commands": dict(_commands("urnwise", get_command(command))), "settings": settings}


def _commands(name, found):
    arguments = [each for each in found.params if each.param_type_name == "argument"]
    options = [each for each in found.params if each.param_type_name == "option"]
    inputs = {f"argument {position}": _input(each) for position, each in enumerate(arguments, 1)}
    yield name, inputs | {flag: _input(each) for each in options for flag in each.opts + each.secondary_opts}
    for child_name, child in getattr(found, "commands", {}).items():
        yield from _commands(f"{name} {child_name}", child)


def _input(parameter):
    return {
        "required": parameter.required,
        "type": _type_name(parameter.type_descriptor.annotation),
        "default": None if parameter.default is None else str(parameter.default),
        "multiple": parameter.multiple,
        "min": parameter.min,
        "max": parameter.max,
    }


def _type_name(annotation):
    return (get_args(annotation) or [annotation])[0].__name__


def breaks(old, new):
    yield from (f"{name}: setting removed" for name in old["settings"] if name not in new["settings"])
    for name, before in old["commands"].items():
        if (after := new["commands"].get(name)) is None:
            yield f"{name}: command removed"
            continue
        for flag in before | after:
            yield from (f"{name} {flag}: {what}" for what in _input_breaks(before.get(flag), after.get(flag)))


def _input_breaks(old, new):
    if new is None:
        yield "removed"
        return
    if new["required"] and not (old and old["required"]):
        yield "newly required"
    if old is None:
        return
    yield from (f"{key} changed" for key in ("type", "default") if old[key] != new[key])
    if old["multiple"] and not new["multiple"]:
        yield "cannot be repeated"
    for key, sign in (("min", 1), ("max", -1)):
        if new[key] is not None and (old[key] is None or sign * new[key] > sign * old[key]):
            yield f"{key} narrowed"
