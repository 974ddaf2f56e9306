#!/usr/bin/env bash
# Two scripted copies of the game play together, and again the next day. The arguments are the command that starts it. It needs a display.
# shellcheck source=.ci/world.sh
. .ci/world.sh
export XDG_DATA_HOME="$SCRATCH"

# play NAME DAY OPTIONS...
play() {
    timeout 300 "${game[@]}" --name "$1" --script "$PWD/examples/meadow/tests/$2.lua" "${@:3}" >"$SCRATCH/$1.$2" &
    started+=($!)
}
invite() { eventually 60 grep -o 'amphora[0-9]\..*' "$SCRATCH/ada.$1"; }
coins() { sed -n 's/^.* has //p' "$SCRATCH/$1"; }
game=("$@")

play ada today
play bob today --join "$(invite today)"
wait "${started[0]}"
wait "${started[1]}"
[ $(($(coins ada.today) + $(coins bob.today))) = 1 ]

for player in ada bob; do
    play "$player" tomorrow
    wait "${started[-1]}"
    [ "$(coins "$player.tomorrow")" = "$(coins "$player.today")" ]
done
echo "Meadow: ok"
