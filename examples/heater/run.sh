#!/bin/sh
# A logger's file, as it was saved, to figures. No service is needed.
here=$(dirname "$0")
tvpfit fit "$here/request.yaml" "$here/logger.csv" --out "${1:-out/heater}"
