# shellcheck shell=bash
# The steps that .ci/run and .ci/release are made of.
set -euo pipefail

export CACHE="${XDG_CACHE_HOME:-$HOME/.cache}/amphora"
export CARGO_TARGET_DIR="${CARGO_TARGET_DIR:-$CACHE/target}"
export AMPHORA="$CARGO_TARGET_DIR/debug/amphora"
export CARGO_INCREMENTAL="${CARGO_INCREMENTAL:-0}"
# A test program takes a few minutes at most. One that hangs is ended, and has by then named the test.
export CARGO_TARGET_X86_64_UNKNOWN_LINUX_GNU_RUNNER="timeout --foreground --verbose --kill-after=10s 15m"
# The commit that programs may have been written against, and where it is unpacked.
RELEASE=3314a82
export RELEASED="$CACHE/released-$RELEASE"
export PYTHONDONTWRITEBYTECODE=1
CONDA="$CACHE/conda"
export DOTNET_ROOT="$CONDA/lib/dotnet" DOTNET_CLI_TELEMETRY_OPTOUT=1 DOTNET_NOLOGO=1 DOTNET_SYSTEM_GLOBALIZATION_INVARIANT=1
export DOTNET_CLI_WORKLOAD_UPDATE_NOTIFY_DISABLE=1 DOTNET_GENERATE_ASPNET_CERTIFICATE=0

debian() {
    if ! dpkg -s "$@" >/dev/null 2>&1; then
        apt-get update -q
        DEBIAN_FRONTEND=noninteractive apt-get install -qy --no-install-recommends "$@"
    fi
}

step_install() {
    debian chromium curl jq lua-check luajit mono-mcs shellcheck
    if ! cmp -s .ci/web/package.json "$CACHE/web/installed"; then
        mkdir -p "$CACHE/web"
        cp .ci/web/package.json "$CACHE/web"
        (cd "$CACHE/web" && npm install --ignore-scripts --no-audit --no-fund --loglevel error && cp package.json installed)
    fi
    # RocksDB's is the version in Cargo.lock.
    local programs=(actionlint=1.7.12 cargo-deny=0.19.0 dotnet-sdk=10.0.401 lua-language-server=3.17.1 rocksdb=11.8.1 stylua=2.5.2)
    if [ "$(cat "$CONDA/installed" 2>/dev/null)" != "${programs[*]}" ]; then
        rm -rf "$CONDA"
        micromamba create -qy -p "$CONDA" -c conda-forge "${programs[@]}"
        echo "${programs[*]}" >"$CONDA/installed"
    fi
    if [ ! -d "$RELEASED" ]; then
        rm -rf "$RELEASED.partial" && mkdir "$RELEASED.partial"
        git archive "$RELEASE" | tar -xm -C "$RELEASED.partial"
        mv "$RELEASED.partial" "$RELEASED"
    fi
    [ -x "$CACHE/python/bin/pip" ] || python3 -m venv "$CACHE/python"
    "$CACHE/python/bin/pip" install -q --disable-pip-version-check -r .ci/requirements.txt
}

step_equip() {
    debian iproute2 libclang-common-14-dev libclang1-14 libgl1 libgl1-mesa-dri love miniupnpd-nftables nftables patch \
        unzip wine64 xauth xvfb zip
    local semver=0.51.0
    if [ "$("$CACHE/semver/bin/cargo-semver-checks" --version 2>/dev/null)" != "cargo-semver-checks $semver" ]; then
        # Its own debug profile optimises every dependency, which takes a quarter of an hour.
        CARGO_TARGET_DIR="$CACHE/tools" CARGO_PROFILE_DEV_DEBUG=false cargo install -q --force --locked --debug \
            --config 'profile.dev.package."*".opt-level=0' --root "$CACHE/semver" "cargo-semver-checks@$semver"
    fi
}

step_lint() {
    cargo fmt --all --check
    (cd sim && cargo fmt --all --check && cargo clippy --locked --workspace --all-targets -- -D warnings)
    cargo check --locked --workspace
    cargo clippy --locked --workspace --all-targets --features amphora-c/host -- -D warnings
    if cargo tree --locked -p amphora-sdk -e normal --prefix none | grep -E '^(openraft|rocksdb|amphora-gateway|amphora-directory) '; then
        echo "The SDK's default features must not pull these in." >&2
        return 1
    fi
    cargo fetch --locked
    "$CONDA/bin/cargo-deny" --offline check licenses bans
    python3 .ci/checks/rings.py peer/src directory/src
    shellcheck -x .ci/run .ci/release .ci/*.sh sim/run sim/plant .ci/checks/rustdoc-json packaging/* examples/meadow/play examples/meadow/tests/frames
    "$CONDA/bin/actionlint" .github/workflows/*.yml
    "$CONDA/bin/stylua" --check sdk/love examples/meadow
    luacheck -q sdk/love examples/meadow
    "$CONDA/bin/lua-language-server" --check . --checklevel Warning --logpath "$CACHE/luals" --metapath "$CACHE/luals"
    "$CACHE/python/bin/ruff" format -q --check --config .ci/checks/ruff.toml .ci/checks examples/ndn
    "$CACHE/python/bin/ruff" check -q --config .ci/checks/ruff.toml .ci/checks examples/ndn
    "$CACHE/python/bin/mypy" --strict --cache-dir "$CACHE/mypy" .ci/checks/rings.py .ci/checks/released.py
    "$CACHE/python/bin/mypy" --strict --cache-dir "$CACHE/mypy" --ignore-missing-imports examples/ndn/client.py
    python3 -m unittest discover -q .ci/checks
    cp .ci/web/*.js gateway/src/dashboard/dashboard.js "$CACHE/web"
    (cd "$CACHE/web" && npx eslint --max-warnings 0 ./*.js)
    (cd "$CACHE/web" && npx tsc --noEmit --allowJs --checkJs --strict --skipLibCheck --target es2022 --module es2022 --moduleResolution bundler --moduleDetection force --typeRoots none dashboard.js)
}

step_test() {
    cargo test --workspace
}

# RocksDB takes a quarter of an hour to build, so this links conda-forge's build of the same version.
step_rocksdb() {
    export ROCKSDB_LIB_DIR="$CONDA/lib"
    local features=(--locked --workspace --features amphora-cli/rocksdb)
    CARGO_TARGET_X86_64_UNKNOWN_LINUX_GNU_RUNNER+=" env LD_LIBRARY_PATH=$CONDA/lib"
    cargo clippy "${features[@]}" --all-targets -- -D warnings
    cargo test "${features[@]}" --test conformance --test formats
    cargo test "${features[@]}" --test world on_rocksdb
}

step_windows() {
    packaging/windows cargo build --locked -p amphora-cli -p amphora-c --features amphora-c/host
    xvfb-run -a bash .ci/windows.sh
}

step_build() { cargo build --locked --workspace --all-targets --features amphora-c/host; }
step_game() { AMPHORA_LIBRARY="$CARGO_TARGET_DIR/debug/libamphora_c.so" xvfb-run -a bash .ci/meadow.sh examples/meadow/play; }
step_packages() { xvfb-run -a bash .ci/packages.sh; }
step_released() { bash .ci/released.sh; }
step_bindings() { bash .ci/bindings.sh; }
step_sim() { bash .ci/sim.sh; }
step_plants() { sim/plant; }
step_web() { bash .ci/web.sh; }
step_ndn() { bash .ci/ndn.sh; }
step_nat() { bash .ci/nat.sh; }
step_addresses() { bash .ci/addresses.sh; }

run_steps() {
    for step in "$@"; do
        echo "== $step, at $SECONDS s"
        ("step_$step")
    done
    echo "== passed, in $SECONDS s"
}
