#!/usr/bin/env bash
# Addresses as homes have them: IPv6, both families, a port mapped by UPnP, and addresses that change. Needs root.
#
# miniupnpd forwards nothing from a reserved address, so the bridge has an ordinary one. No route leads off it.
NET=11.77.0
# shellcheck source=.ci/homes.sh
. .ci/homes.sh

run() { start "$1" ip netns exec "$prefix-$2" "$AMPHORA" "${@:3}"; }
# player NAME WORLD
player() { run "$1" "$1" peer --invite "$(ready "$2" .invite)" --http 127.0.0.1:7700; }
is_kept() { http "$1" "/v1/objects/from/$1?mode=safe" -X PUT --data-binary "$1" 2>/dev/null | jq -e .kept >/dev/null; }
reads() { [ "$(http "$1" "/v1/objects/from/$2?mode=safe")" = "$2" ]; }
said() { grep -qF "$2" "$SCRATCH/$1.log" || { echo "$1 did not say: $2" >&2; return 1; }; }

# One player has only IPv4 and one only IPv6. Neither they nor the directory are told where to listen.
inside public ip address add fd77::1/64 dev internet nodad
run both public directory --data "$SCRATCH/both" --advertise "$NET.1:7600" --advertise "[fd77::1]:7600"
host four && plug four eth 4
host six && plug six eth 6
inside six ip -4 address flush dev eth
inside six ip address add fd77::6/64 dev eth nodad
player four both
player six both
eventually 30 shows six '.members == 2 and any(.addresses[]; contains("fd77::6"))'
eventually 30 is_kept four
eventually 30 is_kept six
reads four six
reads six four

# A player changes network.
inside four ip -4 address flush dev eth
inside four ip address add "$NET.44/24" dev eth
eventually 30 shows four "any(.addresses[]; contains(\"$NET.44\")) and all(.addresses[]; contains(\"$NET.44\") or (contains(\"$NET.4\") | not))"
eventually 30 is_kept four
echo "Addresses: IPv6, both families and a player who moves: ok"

# A host asks a router that does not answer, and then one that does.
home host 10 ""
home friend 20 ""
run unmapped host directory --data "$SCRATCH/unmapped" --map-port
said unmapped "no router answered"
inside host-router nft -f - <<RULES
table inet filter {
    chain miniupnpd { }
    chain prerouting_miniupnpd { }
    chain postrouting_miniupnpd { }
    chain prerouting { type nat hook prerouting priority -100; jump prerouting_miniupnpd; }
}
RULES
cat >"$SCRATCH/miniupnpd.conf" <<SETTINGS
ext_ifname=wan
listening_ip=lan
secure_mode=yes
ipv6_disable=yes
uuid=6a1c3f52-7b0e-4c1d-9a55-0d2f6e8b4c70
SETTINGS
ip netns exec "$prefix-host-router" miniupnpd -d -f "$SCRATCH/miniupnpd.conf" -P "$SCRATCH/miniupnpd.pid" >"$SCRATCH/miniupnpd.log" 2>&1 &
started+=($!)
eventually 10 grep -q "HTTP listening" "$SCRATCH/miniupnpd.log"
forwards() { [ "$(inside host-router nft list chain inet filter prerouting_miniupnpd | grep -c dnat)" = "$1" ]; }

run unasked host directory --data "$SCRATCH/unasked" --advertise world.test:7601
forwards 0
run brief host directory --data "$SCRATCH/brief" --map-port
said brief "The router forwards $NET.10:"
forwards 2
kill "${started[-1]}"
eventually 20 forwards 0

resolve friend "$NET.10"
run mapped host directory --data "$SCRATCH/mapped" --map-port --advertise world.test:7600
said mapped "The router forwards $NET.10:7600 to 192.168.10.2:7600"
player friend mapped
eventually 30 is_kept friend

# The host's public address changes, and its name follows.
inside host-router ip -4 address flush dev wan
inside host-router ip address add "$NET.11/24" dev wan
resolve friend "$NET.11"
eventually 30 is_kept friend
echo "Addresses: a mapped port and a host who moves: ok"
