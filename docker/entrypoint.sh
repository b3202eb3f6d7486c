#!/bin/sh
# Gives any uid writable caches, even with no home and no entry in /etc/passwd. Then runs
# torchinvset, or python or dask if that is the first word.
set -eu

cache="${TORCHINVSET_CACHE:-/cache}/$(id -u)"
if ! mkdir -p "$cache" 2>/dev/null || [ ! -w "$cache" ]; then
    echo "torchinvset: $cache is not writable, so compiled kernels will not be kept" >&2
    cache="$(mktemp -d)"
fi
export HOME="$cache" USER="${USER:-torchinvset}"
export TORCHINVSET_CACHE="$cache" KEOPS_CACHE_FOLDER="$cache/keops" NUMBA_CACHE_DIR="$cache/numba"

case "${1:-}" in
    python | dask) exec "$@" ;;
    *) exec torchinvset "$@" ;;
esac
