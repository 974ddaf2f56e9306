"""Finds what a program that was written against the release would miss today.

A break passes if an entry of CHANGELOG.md that has "To upgrade:" names what broke between backticks.

Usage: released.py header|openapi RELEASED_FILE TODAY_S_FILE
       released.py commands RELEASED_LIST BINARY
       released.py rust REPORT                   reads what cargo-semver-checks printed when it failed
released.py list BINARY                   prints such a list
       released.py exported SDK_JSON CRATE_JSON  prints the rustdoc JSON of what the SDK exports of a crate
"""

import json
import re
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

CHANGELOG = Path(__file__).parents[2] / "CHANGELOG.md"

PROSE = ("description", "summary", "example", "examples", "tags", "info")


class Break(NamedTuple):
    subject: str
    how: str


def unexplained(breaks: list[Break], changelog: str) -> list[str]:
    """Only the changelog's first section counts: the others are about releases that are behind this one."""
    newest = "".join(re.split(r"^## .*", changelog, flags=re.MULTILINE)[1:2])
    entries = [entry for entry in re.split(r"^(?:- |#)", newest, flags=re.MULTILINE) if "To upgrade:" in entry]
    named = "\n".join(span for entry in entries for span in re.findall(r"`([^`]+)`", entry))
    return [
        f"{how}\n  Undo that, or name `{subject}` in CHANGELOG.md with its upgrade step."
        for subject, how in breaks
        if not re.search(rf"(?<![\w/-]){re.escape(subject)}(?![\w/-])", named)
    ]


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


def header_breaks(released: str, today: str) -> list[Break]:
    def name(declaration: str) -> str:
        return str(re.findall(r"\w+(?=\(| =|;$)|(?<=#define )\w+", declaration)[-1])

    return [Break(name(it), f"gone or changed: {it}") for it in sorted(declarations(released) - declarations(today))]


def references(node: Any) -> set[str]:
    return set(re.findall(r'"#/components/schemas/([^"]+)"', json.dumps(node)))


def request_schemas(document: Any) -> set[str]:
    """The names of the schemas that a client sends."""
    operations = [operation for path in document["paths"].values() for operation in path.values()]
    names = references([[operation.get(part) for part in ("requestBody", "parameters")] for operation in operations])
    while more := references([document["components"]["schemas"][name] for name in names]) - names:
        names |= more
    return names


def openapi_breaks(released: Any, today: Any) -> list[Break]:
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

    def subject(how: str) -> str:
        """The route or the schema."""
        return re.sub(r"^(paths|components schemas):? ", "", how).split()[0].rstrip(":")

    return [Break(subject(how), how) for how in compare(released, today, ())]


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


def list_commands(binary: str, *command: str) -> set[str]:
    text = subprocess.run([binary, *command, "-h"], check=True, capture_output=True, text=True).stdout
    listed = [line.split()[0] for line in text.partition("Commands:\n")[2].partition("\n\n")[0].splitlines()]
    inner = {fact for name in listed if name != "help" for fact in list_commands(binary, *command, name)}
    return inner | (command_facts(" ".join(command), text) if command else set())


def command_breaks(released: set[str], today: set[str]) -> list[Break]:
    def subject(fact: str) -> str:
        """The command with its flag."""
        return re.split(r":| VALUE| [<\[]", fact.removeprefix("usage: "))[0]

    return [Break(subject(fact), f"gone or changed: {fact}") for fact in sorted(released - today)]


def rust_breaks(report: str) -> list[Break]:
    """A report with no finding in it is a failure of the tool, which nothing explains."""
    findings = "".join(re.findall(r"^Failed in:\n((?:  .*\n)+)", report + "\n", re.MULTILINE)).splitlines()
    items = [(re.search(r"\w+(?:(?:::?|\.)\w+)+|\b[A-Z]\w+", finding), finding.strip()) for finding in findings]
    breaks = [Break(re.split(r"[:.]", item[0])[-1] if item else how, how) for item, how in items]
    return breaks or [Break("cargo-semver-checks", report)]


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
    breaks: list[Break] = []
    match arguments:
        case ["header", released, today]:
            breaks = header_breaks(Path(released).read_text(), Path(today).read_text())
        case ["openapi", released, today]:
            breaks = openapi_breaks(json.loads(Path(released).read_text()), json.loads(Path(today).read_text()))
        case ["commands", released, binary]:
            breaks = command_breaks(set(Path(released).read_text().splitlines()), list_commands(binary))
        case ["rust", report]:
            breaks = rust_breaks(Path(report).read_text())
        case ["list", binary]:
            print("\n".join(sorted(list_commands(binary))))
        case ["exported", sdk, crate]:
            json.dump(exported(json.loads(Path(sdk).read_text()), json.loads(Path(crate).read_text())), sys.stdout)
        case _:
            return [__doc__]
    return unexplained(breaks, CHANGELOG.read_text())


if __name__ == "__main__":
    sys.exit("\n".join(main(sys.argv[1:])) or 0)
