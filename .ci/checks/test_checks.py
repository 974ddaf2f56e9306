"""Each check passes what only adds, and fails what it is there for."""

import copy
import json
import tempfile
import unittest
from pathlib import Path

import released
import rings

ROOT = Path(__file__).parents[2]


def ring_faults(**files):
    with tempfile.TemporaryDirectory() as folder:
        for name, code in files.items():
            file = Path(folder, name.replace("__", "/") + ".rs")
            file.parent.mkdir(exist_ok=True)
            file.write_text(code)
        return list(rings.faults(Path(folder)))


class Rings(unittest.TestCase):
    def test_one_way_passes_whatever_comments_texts_and_tests_say(self):
        low = '// crate::high::B\npub(super) fn a() { "crate::high" }\nmod tests {\n    use super::*;\n}\n'
        self.assertEqual(
            ring_faults(lib="mod low;\nmod high;\npub use high::B;", low=low, high="use crate::low::a;"), []
        )

    def test_a_ring_is_found_through_braces_a_parent_the_root_or_a_bare_path(self):
        for files in [
            {"a__mod": "", "a__b": "use super::{c::{C, D}, E};", "a__c": "fn f() { crate::a::b::g() }"},
            {"a__mod": "mod b;\nuse b::B;", "a__b": "use super::Shared;"},
            {"a": "use crate::Whole;"},
        ]:
            self.assertIn("a ring", "".join(ring_faults(lib="mod a;\npub use a::Whole;", **files)), files)

    def test_a_later_layer_is_out_of_reach(self):
        faults = ring_faults(lib="mod a;\nmod b;", a="use crate::b::B;", b="")
        self.assertEqual(faults, ["a imports b, which is in a later layer"])


class Released(unittest.TestCase):
    def test_a_header_may_only_gain_functions_and_last_values(self):
        old = "#define N 1\nenum E { A = 0, B };\ntypedef struct S { int x; } S;\n/* f */ int f(int x);\n"
        self.assertEqual(released.header_breaks(old, old.replace("B }", "B, C }") + "int g(void);"), [])
        for before, after in [("N 1", "N 2"), ("B }", "C, B }"), ("x; }", "x; int y; }"), ("f(int", "f(long")]:
            self.assertEqual(len(released.header_breaks(old, old.replace(before, after))), 1, after)

    def test_routes_and_fields_may_only_be_added_and_none_may_become_needed(self):
        old = json.loads((ROOT / "gateway/openapi.json").read_text())
        sent = next(
            name for name in sorted(released.request_schemas(old)) if "required" in old["components"]["schemas"][name]
        )

        def breaks(change):
            new = copy.deepcopy(old)
            change(new["paths"]["/v1/objects/{name}"], new["components"]["schemas"][sent])
            return len(released.openapi_breaks(old, new))

        self.assertEqual(breaks(lambda route, body: body["properties"].update(new={"type": "string"})), 0)
        self.assertEqual(breaks(lambda route, body: route["get"].update(description="other words")), 0)
        for change in [
            lambda route, body: route.pop("delete"),
            lambda route, body: route["put"]["parameters"].pop(),
            lambda route, body: route["put"]["parameters"].append({"name": "new", "required": True}),
            lambda route, body: body["properties"].popitem(),
            lambda route, body: body["required"].append("new"),
        ]:
            self.assertEqual(breaks(change), 1)

    def test_a_command_keeps_its_flags_variables_and_choices_and_needs_no_more(self):
        old = "Usage: amphora get [OPTIONS] <NAME>\n\n  -m, --mode <M>  How [env: MODE=] [possible values: a, b]\n"

        def lost(before, after):
            return released.command_facts("get", old) - released.command_facts("get", old.replace(before, after))

        self.assertFalse(lost("b]\n", "b, c]\n      --new  More\n"))
        for change in [
            ("--mode", "--way"),
            ("-m, ", "    "),
            ("MODE", "WAY"),
            ("a, ", ""),
            (" <M>", ""),
            ("<NAME>", "--key <K> <NAME>"),
        ]:
            self.assertTrue(lost(*change), change)

    def test_a_break_passes_only_if_the_newest_changelog_names_it_with_an_upgrade_step(self):
        report = "Failed in:\n  amphora::Operator::release now takes 2 parameters, in src/a.rs:1\n\n"
        breaks = [
            *released.header_breaks("int amphora_list(int x);\n#define AMPHORA_N 1", ""),
            *released.command_breaks({"offer make --ttl VALUE"}, set()),
            *released.openapi_breaks({"paths": {"/v1/map": {}}}, {"paths": {}}),
            *released.rust_breaks(report),
        ]
        entry = "- `amphora_list`, `AMPHORA_N`, `amphora offer make --ttl`, `GET /v1/map`, `Operator::release`."
        for changelog, left in [
            (f"## Next\n{entry}\n  To upgrade: do this.", 0),
            (f"## Next\n{entry.replace('_list', '_lists')} To upgrade: do this.", 1),
            (f"## Next\n{entry}\n- Another. To upgrade: do this.", 5),
            (f"## Next\n## Last\n{entry} To upgrade: do this.", 5),
        ]:
            self.assertEqual(len(released.unexplained(breaks, changelog)), left, changelog)
