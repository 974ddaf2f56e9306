#!/usr/bin/env bash
# Players behind separate NATs, in network namespaces of this script's own. Needs root.
#
# Two worlds run side by side. In one, both routers keep their players' ports, so a hole can be
# punched. In the other they pick ports at random, and all play goes through the directory's relay,
# for longer and with more bytes than libp2p's defaults allow (2 minutes, 128 KiB).
# shellcheck source=.ci/homes.sh
. .ci/homes.sh
PLAY_SECONDS=${PLAY_SECONDS:-135}

# world NAME PORT FIRST_NUMBER MASQUERADE_FLAGS. With no keeper, every safe write needs both players.
world() {
    start "$1" ip netns exec "$prefix-public" "$AMPHORA" directory --data "$SCRATCH/$1" --advertise "world.test:$2" --no-keeper
    for number in "$3" $(($3 + 1)); do
        home "p$number" "$number" "$4"
        start "p$number" ip netns exec "$prefix-p$number" "$AMPHORA" peer --invite "$(ready "$1" .invite)" --http 127.0.0.1:7700
        eventually 20 shows "p$number" .behind_nat
    done
}
world punched 7600 11 ""
world relayed 7601 21 fully-random
eventually 30 shows p11 '.members == 2 and .relayed == 0'

head -c 300000 /dev/urandom >"$SCRATCH/value"
relay_bytes() { inside public cat /sys/class/net/internet/statistics/tx_bytes; }
# exchange WRITER READER
exchange() {
    http "$1" "/v1/objects/from/$1?mode=safe&ttl=30" -X PUT --data-binary "@$SCRATCH/value" >/dev/null
    http "$2" "/v1/objects/from/$1?mode=safe" | cmp - "$SCRATCH/value"
}
exchange p11 p12
before=$(relay_bytes)
exchange p11 p12
[ $(($(relay_bytes) - before)) -lt 100000 ] || { echo "the punched world still plays through the relay" >&2; exit 1; }

end=$((SECONDS + PLAY_SECONDS))
while [ $SECONDS -lt $end ]; do
    exchange p12 p11
    exchange p21 p22
    exchange p22 p21
    # The directory's own node may have come through the relay too.
    shows p21 '.members == 2 and .relayed >= 1'
    sleep 2
done
echo "NAT: the relay carried $(($(relay_bytes) - before)) bytes in $PLAY_SECONDS s"

# A player that can be dialled takes the group over from those that cannot.
start open ip netns exec "$prefix-public" "$AMPHORA" peer --invite "$(ready relayed .invite)" --http 127.0.0.1:7700
eventually 30 shows public '.role == "super-peer" and .members == 3 and (.behind_nat | not)'
echo "NAT: ok"
