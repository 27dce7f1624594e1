#!/bin/sh
# Calibrate a rig once, then fit later files with that calibration. No service is needed.
set -e
here=$(dirname "$0")
out=${1:-out/calibration}
tvpfit fit "$here/calibrate.yaml" "$here"/logged/*.csv --out "$out/rig"
for file in "$here"/later/*.csv; do
    tvpfit fit "$here/recover.yaml" "$file" --calibration "$out/rig/calibration.json" --out "$out/$(basename "$file" .csv)"
done
