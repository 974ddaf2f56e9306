#!/usr/bin/env bash
# The gateway as outside tools see it: Chromium, Artillery and schemathesis.
# shellcheck source=.ci/world.sh
. .ci/world.sh
project=$PWD
start dev "$AMPHORA" dev --peers 3 --http 127.0.0.1:0
url="$(ready dev '.http[0]')"
start rogue "$AMPHORA" peer --invite "$(ready dev .invite)" --data "$SCRATCH/rogue" --player '<img src=x onerror=alert(1)>' --http 127.0.0.1:0 --http-token sesame

cp .ci/web/*.js "$CACHE/web"
node "$CACHE/web/dashboard-test.js" "$url" "$(ready rogue '.http[0]')"

cd "$SCRATCH"
for script in objects nomad; do
    ARTILLERY_DISABLE_TELEMETRY=true "$CACHE/web/node_modules/.bin/artillery" run --target "$url" "$project/loadtest/artillery/$script.yml" >"$script.log" 2>&1 ||
        { tail -n 60 "$script.log"; exit 1; }
    echo "Artillery, $script: $(grep ^vusers.completed "$script.log" | tail -n 1)"
done

# A watch never ends. The two checks left out take the schema to say all that is valid, but the
# gateway is lenient on purpose, and whether a name or a position is valid depends on the world.
# Most random text is no legal header, and the generator must not give up on a route for that.
"$CACHE/python/bin/schemathesis" run "$(ready dev '.http[1]')/openapi.json" --exclude-path /v1/watch --seed 1 --max-examples 30 \
    --checks all --exclude-checks positive_data_acceptance,negative_data_rejection --generation-database none \
    --suppress-health-check filter_too_much
