#!/usr/bin/env bash
# The tests in virtual time, some fixed seeds, and proof that a seed replays.
set -euo pipefail
(cd sim && cargo test --locked)

first="$(sim/run 1 40 --allow-known | tee /dev/stderr)"
# Again with logging on, and with more at once than there are cores.
again="$(AMPHORA_LOG=debug sim/run 1 6 --allow-known --jobs 6 2>/dev/null)"
diff <(head -n 6 <<<"$first") - <<<"$again" || { echo "Two runs of a seed no longer agree." >&2 && exit 1; }

grep -v '^#' sim/expected.txt | while read -r seed promise _; do
    line="$(sim/run "$seed" --allow-known)"
    echo "$line"
    [[ $line == *" $promise(known)"* ]] || { echo "This seed no longer breaks $promise; see sim/expected.txt." >&2 && exit 1; }
done
