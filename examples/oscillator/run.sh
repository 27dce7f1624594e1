#!/bin/sh
# The paper's oscillator with curl alone. Start `tvpfit serve` first.
set -eu
url=${TVPFIT_URL:-http://127.0.0.1:8000}
here=$(dirname "$0")
out=${1:-out/oscillator}

# "Prefer: wait" holds the reply until the job has ended, or until the time is up.
call() { curl -sS --fail-with-body -H "X-API-Key: ${TVPFIT_API_KEY:-}" -H "Prefer: wait=60" "$@"; }

job=$(call -F "spec=<$here/request.json" -F "file=@$here/data.csv" "$url/v1/jobs") || { echo "$job" >&2; exit 1; }
id=$(echo "$job" | sed 's/^{"id":"\([^"]*\)".*/\1/')
while call "$url/v1/jobs/$id" | grep -q '"finished_at":null'; do :; done

call --create-dirs -o "$out/result.csv" "$url/v1/jobs/$id/result.csv"
call -o "$out/curves.png" "$url/v1/jobs/$id/plots/curves.png"
echo "Wrote $out/result.csv and $out/curves.png. The report is at $url/jobs/$id"
