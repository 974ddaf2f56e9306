# shellcheck shell=bash
# Sourced by the checks that need running nodes. They end, and SCRATCH goes, with the script.
set -euo pipefail
SCRATCH="$(mktemp -d)"
started=()

stop_all() {
    [ ${#started[@]} -eq 0 ] || kill "${started[@]}" 2>/dev/null || true
    wait
    rm -rf "$SCRATCH"
}
trap stop_all EXIT

# eventually SECONDS COMMAND...
eventually() {
    local deadline=$((SECONDS + $1))
    shift
    until "$@"; do
        [ $SECONDS -lt $deadline ] || { echo "never: $*" >&2; return 1; }
        sleep 0.2
    done
}

# start NAME COMMAND...: runs a command that prints a ready line, and waits for it.
start() {
    local name=$1
    shift
    "$@" --json >"$SCRATCH/$name.json" 2>"$SCRATCH/$name.log" &
    started+=($!)
    eventually 90 test -s "$SCRATCH/$name.json" || { cat "$SCRATCH/$name.log"; return 1; }
}

# ready NAME FILTER: a field of that ready line.
ready() { jq -r "$2" "$SCRATCH/$1.json"; }
