# Sourced by the other scripts. Makes .venv from requirements.txt if it is missing or stale, and sets $root and $venv.
set -eu
root=$(cd "$(dirname "$0")/.." && pwd)
venv=$root/.venv

wanted=$( (echo "$root"; cat "$root/requirements.txt" "$root/pyproject.toml") | cksum)
if [ "$(cat "$venv/installed" 2>/dev/null)" != "$wanted" ]; then
    python=${PYTHON:-python3}
    if ! "$python" -c 'import sys; sys.exit(sys.version_info < (3, 11))'; then
        echo "torchbal needs Python 3.11 or later. Name one, as in: PYTHON=python3.12 $0" >&2
        exit 1
    fi
    echo "Installing the tested versions into $venv. This takes a few minutes, once." >&2
    [ -x "$venv/bin/python" ] || "$python" -m venv "$venv"
    "$venv/bin/python" -m pip install --quiet --requirement "$root/requirements.txt" >&2
    "$venv/bin/python" -m pip install --quiet --no-deps --editable "$root" >&2
    echo "$wanted" > "$venv/installed"
fi
