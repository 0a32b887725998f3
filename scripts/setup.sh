# Sourced by the other scripts. Makes .venv if it is missing or stale, and sets $root and $venv.
# It installs everything, or only what the main job needs if the script has set needs=main.
set -eu
root=$(cd "$(dirname "$0")/.." && pwd)
venv=$root/.venv

wanted=$( (echo "$root"; cat "$root"/requirements*.txt "$root/pyproject.toml") | cksum)
installed=$(cat "$venv/installed" 2>/dev/null || true)
if [ "$installed" != "all $wanted" ] && [ "$installed" != "${needs:-all} $wanted" ]; then
    python=${PYTHON:-python3}
    if ! "$python" -c 'import sys; sys.exit(sys.version_info < (3, 11))'; then
        echo "torchbal needs Python 3.11 or later. Name one, as in: PYTHON=python3.12 $0" >&2
        exit 1
    fi
    echo "Installing the tested versions into $venv, once." >&2
    [ -x "$venv/bin/python" ] || "$python" -m venv "$venv"
    if [ "${needs:-all}" = main ]; then
        # Python compiles the few modules that are used as it imports them, unless it is told not to keep the result.
        compile=--no-compile
        [ -z "${PYTHONDONTWRITEBYTECODE:-}" ] || compile=--compile
        "$venv/bin/python" -m pip install --quiet "$compile" --requirement "$root/requirements.txt" >&2
    else
        "$venv/bin/python" -m pip install --quiet --requirement "$root/requirements-dev.txt" >&2
    fi
    "$venv/bin/python" -m pip install --quiet --no-deps --editable "$root" >&2
    echo "${needs:-all} $wanted" > "$venv/installed"
fi
