# Sourced by the other scripts. `set_up EXTRAS` makes a virtual environment, installs termjax in it with those extras
# unless that has been done since pyproject.toml last changed, and puts it first on the PATH.
# PYTHON chooses the interpreter, and TERMJAX_VENV the folder.
root=$(cd "$(dirname "$0")/.." && pwd)

set_up() {
    venv=${TERMJAX_VENV:-$root/.venv}
    python=${PYTHON:-$(command -v python3 || command -v python || echo python3)}
    if [ ! -x "$venv/bin/pip" ]; then
        if ! "$python" -c 'import sys; sys.exit(sys.version_info < (3, 11))'; then
            echo "termjax needs Python 3.11 or later. Set PYTHON to one, as in PYTHON=python3.12 $0" >&2
            exit 2
        fi
        "$python" -m venv "$venv"
    fi
    stamp="$venv/.installed-$1"
    wanted="$root $(cksum < "$root/pyproject.toml")"
    if [ "$(cat "$stamp" 2>/dev/null)" != "$wanted" ]; then
        echo "Installing termjax and its dependencies in $venv" >&2
        "$venv/bin/python" -m pip install --quiet --no-compile --disable-pip-version-check --editable "$root${1:+[$1]}" >&2
        echo "$wanted" > "$stamp"
    fi
    PATH="$venv/bin:$PATH"
    # pip compiled no bytecode, since few of the modules are ever used. Without any, each import of JAX takes seconds.
    unset PYTHONDONTWRITEBYTECODE
}
