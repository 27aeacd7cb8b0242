# Sourced by the other scripts. `prepare EXTRAS` makes the virtual environment, or reuses it.
# PYTHON chooses the interpreter that makes it, and JAXBANDIT_VENV its place.
root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
venv=${JAXBANDIT_VENV:-$root/.venv}
# Most installed modules are never imported, so each is compiled at its first import, and kept.
unset PYTHONDONTWRITEBYTECODE

is_recent() { "$1" -c 'import sys; sys.exit(sys.version_info < (3, 15))' 2>/dev/null; }

prepare() {
  if ! { is_recent "$venv/bin/python" && "$venv/bin/python" -m pip --version >/dev/null 2>&1; }; then
    local python found=
    for python in ${PYTHON:-python3 python3.15 python}; do
      if is_recent "$python"; then
        found=$python
        break
      fi
    done
    if [ -z "$found" ]; then
      echo "jaxbandit needs Python 3.15 or later. Install it, or set PYTHON to its path." >&2
      exit 1
    fi
    if [ -x "$venv/bin/python" ] && ! is_recent "$venv/bin/python"; then
      echo "$venv was made by an older Python. Delete it, or set JAXBANDIT_VENV." >&2
      exit 1
    fi
    "$found" -m venv "$venv"
  fi
  local extras=${1:-base} extra wanted is_current=true
  wanted=$(echo "$root" && cat "$root/pyproject.toml")
  for extra in ${extras//,/ }; do
    [ "$(cat "$venv/.installed-$extra" 2>/dev/null)" = "$wanted" ] || is_current=false
  done
  if ! $is_current; then
    echo "Installing into $venv ..." >&2
    "$venv/bin/python" -m pip install --quiet --disable-pip-version-check --no-compile \
      -e "$root${1:+[$1]}"
    for extra in ${extras//,/ }; do
      echo "$wanted" >"$venv/.installed-$extra"
    done
  fi
}
