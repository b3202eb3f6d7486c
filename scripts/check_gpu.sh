#!/usr/bin/env bash
# For a machine with a GPU: check the installation, run the CUDA tests, then the benchmark.
# It works in a clone with the `test` extra, and in the Docker images. The arguments go to the
# benchmark. DEVICE=cpu rehearses it without a GPU, and then the CUDA tests are only collected.
set -euo pipefail
root="$(cd "$(dirname "$0")/.." && pwd)"
device="${DEVICE:-cuda}"
python=python3
if [ -x "$root/.venv/bin/python" ]; then
    python="$root/.venv/bin/python"
fi

if [ "$device" != cpu ]; then
    "$python" -c 'import sys, torch; torch.cuda.is_available() or sys.exit("torch sees no CUDA device")'
fi
"$python" -m torchinvset doctor
# pytest gets no cache, since an image's copy of the tests is read-only.
"$python" -m pytest -p no:cacheprovider -m cuda "$root/tests"
"$python" "$root/scripts/benchmark.py" --device "$device" "$@"
