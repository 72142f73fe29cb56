"""What the manual promises to programs: its examples, names, keywords, flags and JSON keys.

At a release, `python -m tests.project.manual VERSION` records them in `releases/VERSION.json`.
"""

import dataclasses
import inspect
import json
import re
import sys
from pathlib import Path

import typer

import elvjax as elv
from elvjax.cli.main import app
from elvjax.engines.contract import Options
from paper_repro.assumptions import Assumptions

ROOT = Path(elv.__file__).parents[1]
RELEASES = Path(__file__).with_name("releases")
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]

_BLOCK = re.compile(r"^```(\w*)\n(.*?)^```", re.DOTALL | re.MULTILINE)
_FLAG = re.compile(r"(?<![\w-])--[a-z][a-z-]*\b")
_ON_INTERNALS = ("architecture.md", "extending.md")
_FLAGS_OF_EXPERIMENTS = {"--small", "--dow", "--half-lives", "--only", "--save-dow"} | {
    "--" + field.name.replace("_", "-") for field in dataclasses.fields(Assumptions)
}
_NO_JSON_KEYS = {"good", "doubtful", "bad", "price", "calibrate"}


def flags():
    """The flags of each command, as in {"elvjax price": {"--json", ...}}."""
    top = typer.main.get_command(app)
    commands = {"elvjax": top} | {f"elvjax {name}": one for name, one in top.commands.items()}
    return {
        name: {"--help", *_FLAG.findall(" ".join(o for p in one.params for o in p.opts))}
        for name, one in commands.items()
    }


def keywords(function):
    """The names that a function or a class takes, with any engine options that it passes on."""
    if inspect.ismodule(function) or (
        inspect.isclass(function) and issubclass(function, Exception)
    ):
        return []
    names = [name for name in inspect.signature(function).parameters if name != "self"]
    return names[:-1] + keywords(Options) if names[-1:] == ["options"] else names


def members(kind):
    fields = dataclasses.fields(kind) if dataclasses.is_dataclass(kind) else ()
    return {*dir(kind), *(field.name for field in fields)} - {*dir(tuple)}


def spans(text):
    """What stands in backticks, and the indented command lines."""
    prose = _BLOCK.sub("", text).replace("\\\n", " ")
    return re.findall(r"`([^`]+)`", prose) + re.findall(r"^    (elvjax .*)", prose, re.MULTILINE)


def promises():
    """Return the manual's examples by page, its names and flags, and its JSON keys by command."""
    texts = {page.name: page.read_text() for page in PAGES}
    examples = {page: blocks for page, text in texts.items() if (blocks := _examples(text))}
    public = [text for page, text in texts.items() if page not in _ON_INTERNALS]
    names = {name for text in public for name in (*_written(text), *_implied(text))}
    for cell in re.findall(r"^\| (`.*?) \|", texts["python.md"], re.MULTILINE):
        names.update(span for span in spans(cell) if not span.startswith("market."))
    keys, commands = {}, flags()
    for title, text in re.findall(r"^## (\w+)\n(.*?)(?=^##)", texts["commands.md"], re.S | re.M):
        names.update(f"elvjax {title} {flag}" for flag in _FLAG.findall(text))
        keys[title] = _json_keys(text)
    # Other pages give flags without their commands, so each holds wherever it is taken.
    named = set(_FLAG.findall(" ".join(public)))
    names.update(f"{name} {flag}" for name in commands for flag in commands[name] & named)
    return {"examples": examples, "names": sorted(names), "json": keys}


def _examples(text):
    """Each block that runs, as its kind and its code. The kind of a TOML block is its file."""
    found = []
    for block in _BLOCK.finditer(text):
        kind, code = block.groups()
        if kind == "toml":
            *_, kind = ["trades.toml", *re.findall(r"`(\w+\.toml)`", text[: block.start()])]
        if kind in ("python", "sh") or kind.endswith(".toml"):
            found.append([kind, code])
    return found


def _written(text):
    """The calls, members and flags that a page spells out, whether or not they exist."""
    for span in spans(text):
        span = re.sub(r"^price\.", "Price.", span)  # a result that is named like its function
        name = re.fullmatch(r"(elv\.)?(\w+)(\.\w+)?(\([^()]*\))?", span)
        if name and (name[1] or (name[2] in elv.__all__ and name[3] not in (".py", ".json"))):
            yield span.removeprefix("elv.")
        elif command := re.match(r"elvjax [a-z]+", span):
            yield from (f"{command[0]} {flag}" for flag in _FLAG.findall(span))
        elif (flag := _FLAG.match(span)) and flag[0] not in _FLAGS_OF_EXPERIMENTS:
            yield flag[0]
        elif re.fullmatch(r"[a-z_]+=(True|False|\"[\w,-]+\")?", span):
            yield span.partition("=")[0] + "="


def _implied(page):
    """The keywords and members that a page mentions apart from the public name that has them.

    A keyword may be anywhere on the page, even as a flag. A member is in a section that names its
    class or a function that returns one, unless the page's opening does.
    """
    words = set(re.findall(r"\w+", " ".join(spans(page))))
    named = words.intersection(elv.__all__)
    words |= {flag[2:].replace("-", "_") for flag in _FLAG.findall(page)}
    for name in named:
        thing = getattr(elv, name)
        if not inspect.isclass(thing) or issubclass(thing, elv.Product):
            yield from (f"{name}({word}=)" for word in words.intersection(keywords(thing)))
    opening, *sections = page.split("\n## ")
    # A model file's keys are the other promise, which its migrations keep.
    for section in (opening, *(one for one in sections if not one.startswith("The model file"))):
        words = _alone(section)
        for name in (words | _alone(opening)).intersection(elv.__all__):
            thing = getattr(elv, name)
            kind = (
                thing
                if inspect.isclass(thing)
                else getattr(thing, "__annotations__", {}).get("return")
            )
            if getattr(kind, "__name__", "") in elv.__all__ and not issubclass(kind, elv.Product):
                yield from (f"{kind.__name__}.{word}" for word in words & members(kind))


def _alone(text):
    """The words that fill their backticks, but for an owner before them and arguments after."""
    found = (re.fullmatch(r"(?:\w+\.)?(\w+)(?:[(\[].*)?", span) for span in spans(text))
    return {match[1] for match in found if match}


def _json_keys(section):
    """The plain words in code font, from the first mention of JSON in each paragraph or table."""
    parts = [re.split("JSON|--json`", part, maxsplit=1)[1:] for part in section.split("\n\n")]
    words = {word for part in parts for text in part for word in spans(text)}
    lists_prices = "`std_error`" in section
    ignored = _NO_JSON_KEYS - {"price"} if lists_prices else _NO_JSON_KEYS
    return sorted(word for word in words - ignored if re.fullmatch("[a-z_]+", word))


if __name__ == "__main__":
    (RELEASES / f"{sys.argv[1]}.json").write_text(json.dumps(promises(), indent=0) + "\n")
