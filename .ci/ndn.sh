#!/usr/bin/env bash
# Two NDN libraries that we did not write talk to the face, with no forwarder. With `rate`, it measures a fetch instead.
# shellcheck source=.ci/world.sh
. .ci/world.sh
cp .ci/web/ndn-test.js "$CACHE/web"
ndnts() { timeout 300 node "$CACHE/web/ndn-test.js" "$1" "$SCRATCH/keys" "${@:2}"; }
client() { timeout 120 "$CACHE/python/bin/python" examples/ndn/client.py --face "${face:-}" --prefix /world "$@"; }
# refused CAUSE ARGUMENTS...
refused() { ! client "${@:2}" 2>"$SCRATCH/refusal" && grep -q "$1" "$SCRATCH/refusal"; }

{ client key "$SCRATCH/ada.pem" && ndnts key; } >"$SCRATCH/trusted"
client key "$SCRATCH/stranger.pem" >/dev/null
start world "$AMPHORA" dev --peers 2 --http 127.0.0.1:0 --ndn 127.0.0.1:0 --ndn-prefix /world --ndn-trust "$SCRATCH/trusted"
face="$(ready world .ndn)" objects="$(ready world '.http[1]')/v1/objects"
if [ "${1:-}" = rate ]; then
    ndnts rate "$face" "$(ready world '.http[0]')"
    exit
fi
ndnts check "$face" "$(ready world '.http[1]')"

for size in 5 5000000; do
    head -c $size /dev/urandom >"$SCRATCH/value"
    curl -fsS -X PUT --data-binary "@$SCRATCH/value" "$objects/world/put/$size?mode=safe" >/dev/null
    client get "/world/put/$size" | cmp - "$SCRATCH/value"
    client insert "/world/inserted/$size" --key "$SCRATCH/ada.pem" <"$SCRATCH/value"
    curl -fsS "$objects/world/inserted/$size?mode=safe" | cmp - "$SCRATCH/value"
done
refused forbidden delete /world/inserted/5 --key "$SCRATCH/stranger.pem"
client delete /world/inserted/5 --key "$SCRATCH/ada.pem"
refused not_found get /world/inserted/5
echo "python-ndn and NDNts have fetched, inserted and deleted."
