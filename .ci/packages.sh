#!/usr/bin/env bash
# The archives and the crates, unpacked elsewhere. It needs a display.
# shellcheck source=.ci/world.sh
. .ci/world.sh
trap 'packaging/windows stop || true; stop_all' EXIT

PROFILE=dev packaging/archive "$SCRATCH" linux windows
tar -xf "$SCRATCH"/*-linux-*.tar.gz -C "$SCRATCH"
unzip -q "$SCRATCH"/*-windows-*.zip -d "$SCRATCH"
linux="$(echo "$SCRATCH"/*-linux-*/)" windows="$(echo "$SCRATCH"/*-windows-*/)"

start linux "$linux/bin/amphora" dev --peers 1 --http 127.0.0.1:0
start windows packaging/windows wine "$windows/bin/amphora.exe" dev --peers 1 --http 127.0.0.1:0
for system in linux windows; do
    url="$(ready "$system" '.http[0]')/v1/objects/motd?mode=safe"
    curl -fsS -X PUT -d hello "$url" >/dev/null
    [ "$(curl -fsS "$url")" = hello ]
done
gcc -I"$linux/include" sdk/c/tests/host.c -o "$SCRATCH/host" -L"$linux/lib" -lamphora_c
LD_LIBRARY_PATH="$linux/unity/Plugins" "$SCRATCH/host" "$SCRATCH/hosted"
for place in unity/Plugins love/amphora meadow/amphora; do cmp "$windows/lib/amphora_c.dll" "$windows/$place/amphora_c.dll"; done
bash .ci/meadow.sh love "$linux/meadow"

# Cargo's own check would build the dependencies again for each crate. This one builds the packed sources together.
rm -f "$CARGO_TARGET_DIR"/package/*.crate
cargo package -q --locked --allow-dirty --no-verify --workspace --exclude amphora-examples
mkdir "$SCRATCH/crates"
for crate in "$CARGO_TARGET_DIR"/package/*.crate; do tar -xmf "$crate" -C "$SCRATCH/crates"; done
cp Cargo.lock "$SCRATCH/crates"
{
    printf '[workspace]\nresolver = "3"\nmembers = ["amphora-*"]\n[patch.crates-io]\n'
    for folder in "$SCRATCH"/crates/amphora-*; do basename "$folder" | sed -E 's/(.*)-[0-9.]+$/\1 = { path = "&" }/'; done
    sed -n '/^\[profile/,$p' Cargo.toml | grep -v '^amphora-examples\|^librocksdb'
} >"$SCRATCH/crates/Cargo.toml"
cargo check -q --offline --manifest-path "$SCRATCH/crates/Cargo.toml" --workspace
