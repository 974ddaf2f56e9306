#!/usr/bin/env bash
# Programs that were written against the release keep working: Rust, the C header, the routes and the commands.
# A break passes if CHANGELOG.md gives its upgrade step.
# bindings.sh runs the release's own C and C# programs.
# shellcheck source=.ci/world.sh
. .ci/world.sh
released() { python3 .ci/checks/released.py "$@"; }

released header "$RELEASED/sdk/c/include/amphora.h" sdk/c/include/amphora.h
released openapi "$RELEASED/gateway/openapi.json" gateway/openapi.json
released commands .ci/checks/commands.txt "$AMPHORA"

# The SDK exports some types of the last three.
crates=(amphora amphora_gateway amphora_proto amphora_net amphora_peer)
rustdoc="$PWD/.ci/checks/rustdoc-json"
# describe SOURCE FOLDER: the rustdoc JSON of the crates, with the features of the whole workspace.
describe() {
    rm -f "$CARGO_TARGET_DIR"/doc/*.json
    (cd "$1" && RUSTDOC="$rustdoc" cargo doc -q --locked --workspace --lib --no-deps)
    mkdir -p "$2"
    for crate in "${crates[@]}"; do cp "$CARGO_TARGET_DIR/doc/$crate.json" "$2"; done
}
before="$RELEASED/described-$(rustc -V | cut -d' ' -f2)"
# Cargo would take the release's crates for today's. A wrapper keeps them apart, and the dependencies shared.
[ -f "$before/${crates[-1]}.json" ] || RUSTC_WORKSPACE_WRAPPER="$(command -v env)" describe "$RELEASED" "$before"
describe . "$SCRATCH/today"
for crate in "${crates[@]}"; do
    baseline="$before/$crate.json"
    if [[ $crate =~ proto|net|peer ]]; then
        released exported "$before/amphora.json" "$baseline" >"$SCRATCH/exported.json"
        baseline="$SCRATCH/exported.json"
    fi
    "$CACHE/semver/bin/cargo-semver-checks" semver-checks --release-type minor --baseline-rustdoc "$baseline" \
        --current-rustdoc "$SCRATCH/today/$crate.json" --color never >"$SCRATCH/report" 2>&1 || released rust "$SCRATCH/report"
done
