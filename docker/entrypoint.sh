#!/bin/sh
# Gives any uid a writable cache, even with no home and no entry in /etc/passwd. Then runs
# torchinvset, unless the first word is a shell, Python, dask or the path of a program.
set -eu

cache="${TORCHINVSET_CACHE:-/cache}/$(id -u)"
if ! mkdir -p "$cache" 2>/dev/null || [ ! -w "$cache" ]; then
    echo "torchinvset: $cache is not writable, so compiled kernels will not be kept" >&2
    cache="$(mktemp -d 2>/dev/null || echo "$cache")"
fi
export HOME="$cache" USER="${USER:-torchinvset}" TORCHINVSET_CACHE="$cache"

case "${1:-}" in
    bash | sh | python | python3 | dask | torchinvset | */*) exec "$@" ;;
    *) exec torchinvset "$@" ;;
esac
