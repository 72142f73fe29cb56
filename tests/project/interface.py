"""The public interface as lines of text. `python -m tests.project.interface` adds new ones."""

import dataclasses
import inspect
from pathlib import Path

import typer

import elvjax as elv
from elvjax.cli.main import app

RECORD = Path(__file__).with_name("interface.txt")


def signature_lines(name, function):
    parameters = [p for p in inspect.signature(function).parameters.values() if p.name != "self"]
    loose = [p for p in parameters if p.kind in (p.VAR_KEYWORD, p.VAR_POSITIONAL)]
    required = [p.name for p in parameters if p.default is p.empty and p not in loose]
    yield f"{name}({', '.join(required)})"
    for place, parameter in enumerate(parameters):
        if parameter.default is not parameter.empty or parameter in loose:
            where = f" at {place}" if parameter.kind == parameter.POSITIONAL_OR_KEYWORD else ""
            yield f"{name}: {parameter.replace(annotation=parameter.empty)}{where}"


def class_lines(name, kind):
    if issubclass(kind, BaseException):
        yield f"{name} is a {kind.__base__.__name__}"
        return
    fields = getattr(kind, "_fields", ())
    if dataclasses.is_dataclass(kind):
        fields = [field.name for field in dataclasses.fields(kind)]
    yield from signature_lines(name, kind.__init__ if dataclasses.is_dataclass(kind) else kind)
    for member in {*fields, *dir(kind)} - {*dir(tuple)}:
        if member.startswith("_"):
            continue
        if member not in fields and inspect.isfunction(getattr(kind, member)):
            yield from signature_lines(f"{name}.{member}", getattr(kind, member))
        else:
            yield f"{name}.{member}"


def current():
    lines = set()
    for name in elv.__all__:
        thing = getattr(elv, name)
        lines.update((class_lines if inspect.isclass(thing) else signature_lines)(name, thing))
    for name, command in typer.main.get_command(app).commands.items():
        required = [option.opts[0] for option in command.params if option.required]
        lines.add(" ".join(["elvjax", name, *required]))
        lines.update(f"elvjax {name}: {flag}" for option in command.params for flag in option.opts)
    return lines


def recorded():
    return set(RECORD.read_text().splitlines())


if __name__ == "__main__":
    RECORD.write_text("".join(f"{line}\n" for line in sorted(current() | recorded())))
