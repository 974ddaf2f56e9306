# shellcheck shell=bash
# Sourced by the checks that need homes behind routers. They are network namespaces of the script's own,
# around one bridge that stands for the internet. Needs root.
# shellcheck source=.ci/world.sh
. .ci/world.sh
prefix="amphora$$"
spaces=()
NET=${NET:-10.77.0}

clean_up() {
    local status=$?
    [ $status -eq 0 ] || tail -n 20 "$SCRATCH"/*.log
    stop_all
    for space in "${spaces[@]}"; do
        ip netns delete "$space"
        rm -rf "/etc/netns/$space"
    done
}
trap clean_up EXIT

inside() { ip netns exec "$prefix-$1" "${@:2}"; }

host() {
    ip netns add "$prefix-$1"
    spaces+=("$prefix-$1")
    inside "$1" ip link set lo up
    mkdir -p "/etc/netns/$prefix-$1"
    resolve "$1" "$NET.1"
}

# resolve HOST ADDRESS: what world.test means there.
resolve() { printf '127.0.0.1 localhost\n%s world.test\n' "$2" >"/etc/netns/$prefix-$1/hosts"; }

# wire HOST DEVICE ADDRESS OTHER OTHER_DEVICE
wire() {
    inside "$1" ip link add "$2" type veth peer name "$5" netns "$prefix-$4"
    inside "$1" ip address add "$3/24" dev "$2"
    inside "$1" ip link set "$2" up
    inside "$4" ip link set "$5" up
}

# plug HOST DEVICE NUMBER: connects a host to the public bridge.
plug() {
    wire "$1" "$2" "$NET.$3" public "port$3"
    inside public ip link set "port$3" master internet
}

# home NAME NUMBER MASQUERADE_FLAGS: a player's machine behind a router on the public bridge.
home() {
    host "$1"
    host "$1-router"
    plug "$1-router" wan "$2"
    wire "$1" eth "192.168.$2.2" "$1-router" lan
    inside "$1-router" ip address add "192.168.$2.1/24" dev lan
    inside "$1" ip route add default via "192.168.$2.1"
    inside "$1-router" sh -c 'echo 1 >/proc/sys/net/ipv4/ip_forward'
    inside "$1-router" nft -f - <<RULES
table ip home {
    chain out { type nat hook postrouting priority 100; oifname "wan" masquerade $3; }
    chain through { type filter hook forward priority 0; iifname "wan" ct state != { established, related } ct status & dnat == 0 drop; }
    chain in { type filter hook input priority 0; iifname "wan" drop; }
}
RULES
}

http() { inside "$1" curl -sS --noproxy '*' --fail-with-body "${@:3}" "http://127.0.0.1:7700$2"; }
shows() { http "$1" /v1/status | tee "$SCRATCH/status.log" | jq -e "$2" >/dev/null; }

host public
inside public ip link add internet type bridge
inside public ip address add "$NET.1/24" dev internet
inside public ip link set internet up
