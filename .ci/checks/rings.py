"""Fails if modules of a crate import each other in a ring, or from a later layer than their own.

Usage: rings.py SOURCE_FOLDER...

Each file is a module. The layers are the crate's top modules, in the order in which its lib.rs declares them.
"""

import graphlib
import re
import sys
from collections.abc import Iterator
from pathlib import Path

Module = tuple[str, ...]

NOT_CODE = re.compile(r'//[^\n]*|/\*.*?\*/|"(?:\\.|[^"\\])*"|\'(?:\\.|[^\'\\])\'|pub\((?:in [^)]*|\w+)\)', re.DOTALL)
INNER_MODULE = re.compile(r"^mod \w+ \{$.*?^\}$", re.DOTALL | re.MULTILINE)


def paths(code: str) -> Iterator[Module]:
    """Every path of two or more parts, with the braces of imports multiplied out."""
    prefixes: list[Module] = [()]
    for match in re.finditer(r"(\w+(?:::\w+)*)(::\{|::\*)?|[{}]", code):
        if match[0] == "{":
            prefixes.append(())
        elif match[0] == "}":
            prefixes.pop()
        else:
            path = prefixes[-1] + tuple(match[1].split("::"))
            if match[2] == "::{":
                prefixes.append(path)
            elif len(path) > 1 or match[2]:
                yield path


def resolve(path: Module, scope: Module, modules: set[Module]) -> Module | None:
    """The file that a path in `scope` leads into, if it is one of this crate's."""
    if path[0] == "crate":
        path = path[1:]
    elif path[0] in ("self", "super") or (*scope, path[0]) in modules:
        path = scope[: len(scope) - path.count("super")] + tuple(part for part in path if part not in ("self", "super"))
    else:
        return None
    return next(path[:length] for length in range(len(path), -1, -1) if path[:length] in modules)


def imports(source: Path) -> dict[Module, set[Module]]:
    files = {}
    for file in source.rglob("*.rs"):
        parts = file.relative_to(source).with_suffix("").parts
        files[parts[:-1] if parts[-1] in ("lib", "mod") else parts] = NOT_CODE.sub("", file.read_text())
    graph = {}
    for module, code in files.items():
        scopes = [(module, INNER_MODULE.sub("", code))] + [
            ((*module, ""), inner) for inner in INNER_MODULE.findall(code)
        ]
        found = (resolve(path, scope, set(files)) for scope, text in scopes for path in paths(text))
        graph[module] = {other for other in found if other is not None and other != module}
    return graph


def name(module: Module) -> str:
    return "::".join(module) or "lib"


def faults(source: Path) -> Iterator[str]:
    graph = imports(source)
    try:
        graphlib.TopologicalSorter(graph).prepare()
    except graphlib.CycleError as ring:
        yield "a ring: " + " -> ".join(map(name, reversed(ring.args[1])))
    layers = re.findall(r"^(?:pub )?mod (\w+);", (source / "lib.rs").read_text(), re.MULTILINE)
    for module, others in sorted(graph.items()):
        for other in sorted(others):
            if module and other and layers.index(other[0]) > layers.index(module[0]):
                yield f"{name(module)} imports {name(other)}, which is in a later layer"


if __name__ == "__main__":
    sys.exit("\n".join(f"{source}: {fault}" for source in sys.argv[1:] for fault in faults(Path(source))) or 0)
