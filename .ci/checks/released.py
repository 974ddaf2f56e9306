"""Finds what a program that was written against the release would miss today.

Usage: released.py header|openapi RELEASED_FILE TODAY_S_FILE
       released.py commands RELEASED_LIST BINARY
       released.py list BINARY                   prints such a list
       released.py exported SDK_JSON CRATE_JSON  prints the rustdoc JSON of what the SDK exports of a crate
"""

import json
import re
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

PROSE = ("description", "summary", "example", "examples", "tags", "info")


def declarations(header: str) -> set[str]:
    """An enum may gain values. Anything else must stay as it is, since a struct that grows breaks its callers."""
    code = re.sub(r"/\*.*?\*/|//[^\n]*", "", header, flags=re.DOTALL)
    found = set(re.findall(r"^#define .*", code, re.MULTILINE))
    code = re.sub(r'^(#.*|extern "C" \{|\}\s*)$', "", code, flags=re.MULTILINE)
    for declaration in re.findall(r"(?:[^;{]|\{[^}]*\})+;", code):
        enum = re.search(r"\benum\b[^{]*\{(.*)\}", declaration, re.DOTALL)
        if not enum:
            found.add(" ".join(declaration.split()))
            continue
        value = -1
        for member in filter(None, map(str.strip, enum[1].split(","))):
            label, _, given = member.partition(" = ")
            value = int(given, 0) if given else value + 1
            found.add(f"{label} = {value}")
    return found


def header_breaks(released: str, today: str) -> list[str]:
    return [f"gone or changed: {declaration}" for declaration in sorted(declarations(released) - declarations(today))]


def references(node: Any) -> set[str]:
    return set(re.findall(r'"#/components/schemas/([^"]+)"', json.dumps(node)))


def request_schemas(document: Any) -> set[str]:
    """The names of the schemas that a client sends."""
    operations = [operation for path in document["paths"].values() for operation in path.values()]
    names = references([[operation.get(part) for part in ("requestBody", "parameters")] for operation in operations])
    while more := references([document["components"]["schemas"][name] for name in names]) - names:
        names |= more
    return names


def openapi_breaks(released: Any, today: Any) -> list[str]:
    sent = {("components", "schemas", name) for name in request_schemas(released)}

    def compare(old: Any, new: Any, at: tuple[str, ...]) -> Iterator[str]:
        where = " ".join(at)
        if isinstance(old, dict) and isinstance(new, dict):
            if ("requestBody" in at or at[:3] in sent) and isinstance(new.get("required"), list):
                yield from (
                    f"{where}: now needs {field}" for field in new["required"] if field not in old.get("required", [])
                )
                old = {key: value for key, value in old.items() if key != "required"}
            known = [parameter["name"] for parameter in old.get("parameters", [])]
            added = (parameter for parameter in new.get("parameters", []) if parameter["name"] not in known)
            yield from (f"{where}: now needs {parameter['name']}" for parameter in added if parameter.get("required"))
            for key in old:
                if key not in PROSE or at[-1:] == ("properties",):
                    yield from compare(old[key], new[key], (*at, key)) if key in new else [f"{where}: {key} has gone"]
        elif isinstance(old, list) and isinstance(new, list):
            lost = (item for item in old if all(list(compare(item, other, at)) for other in new))
            yield from (f"{where}: gone or changed: {json.dumps(item)[:200]}" for item in lost)
        elif old != new:
            yield f"{where}: was {old}, is {new}"

    return list(compare(released, today, ()))


def command_facts(command: str, text: str) -> set[str]:
    """What a script can rely on, from the output of `-h`: the usage, the flags and their variables, and the choices."""
    usage = re.search(r"^Usage: \S+ (.*)", text, re.MULTILINE)
    words = re.sub(r"<\S+>", "VALUE", usage[1]).split() if usage else []
    facts = {"usage: " + " ".join(word for word in words if not word.startswith("["))}
    for line in text.splitlines():
        if flag := re.match(r" +(?:(-\w), )?(--[\w-]+|[<\[][A-Z_.]+[>\]])( <\S+>)?", line):
            subject = f"{command} {flag[2]}"
            choices = re.search(r"\[possible values: (.*?)\]", line)
            details = [flag[1], *re.findall(r"\[env: (\w+)", line), *(choices[1].split(", ") if choices else [])]
            facts |= {subject + " VALUE" * bool(flag[3]), *(f"{subject}: {detail}" for detail in details if detail)}
    return facts


def list_commands(binary: str) -> set[str]:
    def help_of(*command: str) -> str:
        return subprocess.run([binary, *command, "-h"], check=True, capture_output=True, text=True).stdout

    listed = help_of().partition("Commands:\n")[2].partition("\n\n")[0]
    commands = [line.split()[0] for line in listed.splitlines() if line.split()[0] != "help"]
    return {fact for command in commands for fact in command_facts(command, help_of(command))}


def exported(sdk: Any, crate: Any) -> Any:
    """cargo-semver-checks does not follow an export into another crate, so that crate is checked too, cut down to those."""

    def imported(document: Any, number: int) -> Any:
        return document["index"].get(str(number), {}).get("inner", {}).get("use")

    def paths(number: int) -> Iterator[list[str]]:
        item = sdk["index"].get(str(number))
        if item and item["visibility"] == "public" and "hidden" not in str(item["attrs"]):
            if use := imported(sdk, number):
                yield use["source"].split("::")
            for inner in item["inner"].get("module", {}).get("items", []):
                yield from paths(inner)

    root = crate["index"][str(crate["root"])]
    wanted = {path[1] for path in paths(sdk["root"]) if path[0] == root["name"] and len(path) > 1}
    items = root["inner"]["module"]["items"]
    items[:] = [
        number
        for number in items
        if (imported(crate, number) or crate["index"].get(str(number), {})).get("name") in wanted
    ]
    return crate


def main(arguments: list[str]) -> list[str]:
    match arguments:
        case ["header", released, today]:
            return header_breaks(Path(released).read_text(), Path(today).read_text())
        case ["openapi", released, today]:
            return openapi_breaks(json.loads(Path(released).read_text()), json.loads(Path(today).read_text()))
        case ["commands", released, binary]:
            lost = set(Path(released).read_text().splitlines()) - list_commands(binary)
            return [f"gone or changed: {fact}" for fact in sorted(lost)]
        case ["list", binary]:
            print("\n".join(sorted(list_commands(binary))))
        case ["exported", sdk, crate]:
            json.dump(exported(json.loads(Path(sdk).read_text()), json.loads(Path(crate).read_text())), sys.stdout)
        case _:
            return [__doc__]
    return []


if __name__ == "__main__":
    sys.exit("\n".join(main(sys.argv[1:])) or 0)
