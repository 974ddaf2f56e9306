#!/usr/bin/env bash
# The Windows command and library, under Wine, in a world that runs on Linux. It needs a display, for the end of a session.
# shellcheck source=.ci/world.sh
. .ci/world.sh
trap 'packaging/windows stop || true; stop_all' EXIT
built="$(packaging/windows folder debug)"
wine=(packaging/windows wine)
program=("${wine[@]}" "$built/amphora.exe")
folder="$SCRATCH/Zoë 世界"
# As Windows writes it.
windows_path() { echo "Z:${1//\//\\}"; }
call() { curl -fsS --max-time 30 "${@:3}" "$(ready "$1" '.http[0]')$2"; }
peer() { start "$1" "${program[@]}" peer --invite "$(ready world .invite)" --player Zoë --data "$(windows_path "$folder")" --http 127.0.0.1:0; }

compile=(x86_64-w64-mingw32-gcc-posix -std=c11 -Wall -Wextra -Werror -static-libgcc -Isdk/c/include)
"${compile[@]}" .ci/close-console.c -o "$SCRATCH/close-console.exe"
for test in game host; do "${compile[@]}" "sdk/c/tests/$test.c" "$built/amphora_c.dll" -o "$SCRATCH/$test.exe"; done
cp "$built/amphora_c.dll" "$SCRATCH"
"${wine[@]}" wineboot.exe --init

echo "A peer joins, writes, is killed and comes back"
start world "$AMPHORA" dev --peers 1 --http 127.0.0.1:0
peer first
[ "$(call first /v1/status | jq .tcp_only)" = false ] || grep -q 'cannot use UDP (..*), so it goes on with TCP' "$SCRATCH/first.log"
head -c 600000 /dev/urandom >"$SCRATCH/map"
call first '/v1/objects/map?mode=safe' -T "$SCRATCH/map" >/dev/null
call first /v1/objects/players/Zo%C3%AB/save/game -X PUT -d 'level 3' >/dev/null
call world /v1/objects/map | cmp - "$SCRATCH/map"
node="$(call first /v1/status | jq .node)"
kill -KILL "${started[-1]}"
peer second
[ "$(call second /v1/status | jq '[.node, .stored_bytes > 600000]' -c)" = "[$node,true]" ]
[ "$(call second '/v1/objects/players/Zo%C3%AB/save/game?mode=safe')" = 'level 3' ]
# Wine gives a file's rights to the owner and its group alike.
[[ "$(stat -c %a "$folder/node.key")" == ??0 && "$(stat -c %a "$folder/objects.sqlite")" != ??0 ]]

# A leave ends with success, and closes the database, which takes its log away.
leaves() {
    echo "It leaves at: $*"
    test -e "$folder/objects.sqlite-wal"
    timeout 60 "$@"
    eventually 60 test ! -e "/proc/${started[-1]}"
    wait "${started[-1]}"
    test ! -e "$folder/objects.sqlite-wal"
}
leaves "${wine[@]}" "$SCRATCH/close-console.exe"
peer third
leaves "${wine[@]}" wineboot.exe --end-session
"${program[@]}" check --data "$(windows_path "$folder")"

echo "A world on Windows takes a peer on Linux, and is backed up and restored"
start hosted "${program[@]}" directory --data "$(windows_path "$folder-world")"
hosted=${started[-1]}
start guest "$AMPHORA" peer --invite "$(ready hosted .invite)" --http 127.0.0.1:0
call guest '/v1/objects/motd?mode=safe' -X PUT -d hello >/dev/null
for _ in first replacing; do "${program[@]}" export "$(windows_path "$folder.backup")" --operator "$(windows_path "$folder-world/operator.token")"; done
kill -KILL "$hosted"
"${program[@]}" import "$(windows_path "$folder.backup")" --data "$(windows_path "$folder-restored")"
"$AMPHORA" check --data "$folder-restored"

start games "$AMPHORA" dev --peers 1 --http 127.0.0.1:0
timeout 600 "${wine[@]}" "$SCRATCH/game.exe" "$(ready games .invite)" "$(windows_path "$SCRATCH/game")" 127.0.0.1:17611
timeout 300 "${wine[@]}" "$SCRATCH/host.exe" "$(windows_path "$SCRATCH/host")"
