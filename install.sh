#!/usr/bin/env bash
# Set up whatever is missing, then run the demo, the tests or any command. See docs/installing.md.
set -euo pipefail

PETSC_VERSION=3.26.0   # Firedrake pins this petsc4py, and warns about any other PETSc
FIREDRAKE_VERSION=2026.10.0
PINS=(setuptools==84.2.1 Cython==3.3.2 numpy==2.4.6 mpi4py==4.1.2 h5py==3.16.0)
SYSTEM_PACKAGES=(
    build-essential gfortran cmake ninja-build bison flex pkg-config zlib1g-dev libopenmpi-dev openmpi-bin
    libopenblas-dev libhdf5-openmpi-dev libmumps-dev libscalapack-openmpi-dev libptscotch-dev
)

CHECKOUT=$(cd "$(dirname "$(readlink -f "${BASH_SOURCE[0]}")")" && pwd)
HOME_DIR=$(realpath -m "${OT_FIREDRAKE_ENV:-${XDG_DATA_HOME:-$HOME/.local/share}/ot-firedrake}")

usage() {
    cat <<'TEXT'
usage: ./install.sh demo [OPTION ...]   morph a built-in pair of photographs into ./demo-output
       ./install.sh test [OPTION ...]   run ruff, mypy and pytest (options go to pytest)
       ./install.sh run CMD ...         run CMD in the environment, in the current directory

Each first sets up what is missing. The environment lives in $OT_FIREDRAKE_ENV (~/.local/share/ot-firedrake).
TEXT
}

say() { printf 'install.sh: %s\n' "$*" >&2; }
fail() { say "$*"; exit 1; }

# step NAME DESCRIPTION FUNCTION: run FUNCTION unless an earlier call finished it.
step() {
    local name=$1 description=$2 log=$ENV/logs/$1.log start=$SECONDS ticker status
    shift 2
    [[ -e $ENV/done/$name ]] && return
    say "$description ..."
    (
        while sleep 1 && kill -0 $$; do
            (( (SECONDS - start) % 20 )) || printf '    %4d s  %.90s\n' $((SECONDS - start)) "$(tail -n 1 "$log")" >&3
        done
    ) 3>&2 2>/dev/null >/dev/null 9>&- &
    ticker=$!
    set +e
    (set -e; "$@") >"$log" 2>&1 </dev/null
    status=$?
    set -e
    kill "$ticker" 2>/dev/null || true
    if (( status )); then
        tail -n 30 "$log" >&2
        fail "this step failed; the whole log is $log. Run the same command again to carry on from here."
    fi
    touch "$ENV/done/$name"
    say "    done in $((SECONDS - start)) s"
}

install_system_packages() {
    command -v dpkg-query >/dev/null ||
        fail "only Debian and Ubuntu are set up automatically; activate your own Firedrake and run this again."
    local wanted=("${SYSTEM_PACKAGES[@]}") missing=() sudo=() package
    if [[ $(command -v "$BASE_PYTHON" || echo /usr/bin/python3) =~ ^(/usr)?/bin/ ]]; then
        wanted+=(python3 python3-dev python3-venv)
    fi
    for package in "${wanted[@]}"; do
        [[ $(dpkg-query -W -f '${db:Status-Status}' "$package" 2>/dev/null) == installed ]] || missing+=("$package")
    done
    (( ${#missing[@]} )) || return 0
    if (( EUID )); then
        command -v sudo >/dev/null || fail "ask an administrator to run: apt-get install ${missing[*]}"
        say "using sudo, only to run apt-get for: ${missing[*]}"
        sudo -v
        sudo=(sudo)
    fi
    apt_install() {
        "${sudo[@]}" env DEBIAN_FRONTEND=noninteractive dpkg --configure -a   # finish an interrupted run
        "${sudo[@]}" apt-get update
        "${sudo[@]}" env DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends "${missing[@]}"
    }
    rm -f "$ENV/done/system"
    step system "Installing ${#missing[@]} system packages" apt_install
}

pip_install() { "$PYTHON" -m pip install --disable-pip-version-check -c "$ENV/pins.txt" "$@"; }

make_venv() {
    "$BASE_PYTHON" -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed; set PYTHON3")'
    "$BASE_PYTHON" -m venv --clear "$ENV/venv"
}

build_tools() {
    pip_install --upgrade pip
    pip_install setuptools wheel patchelf Cython numpy mpi4py pkgconfig pybind11 petsctools firedrake-rtree
}

build_petsc() {
    # A value with a space would lose its quotes on the way to configure, hence the bracket lists.
    local options=(
        --with-fortran-bindings=0 --with-x=0 COPTFLAGS=-O2 CXXOPTFLAGS=-O2 --with-zlib
        "--with-hdf5-dir=/usr/lib/$(gcc -print-multiarch)/hdf5/openmpi"
        --with-scalapack-lib=-lscalapack-openmpi
        --with-mumps-include=/usr/include
        "--with-mumps-lib=[libdmumps.so,libzmumps.so,libsmumps.so,libcmumps.so,libmumps_common.so,libpord.so]"
        --with-ptscotch-include=/usr/include/scotch
        "--with-ptscotch-lib=[libptesmumps.so,libptscotch.so,libptscotcherr.so,libesmumps.so,libscotch.so,libscotcherr.so]"
    )
    PETSC_CONFIGURE_OPTIONS="${options[*]}" pip_install -v --no-cache-dir --no-build-isolation "petsc==$PETSC_VERSION"
}

use_build_environment() {
    PETSC_DIR=$("$PYTHON" -c 'import petsc; print(petsc.get_petsc_dir())')
    export PETSC_DIR CC=mpicc CXX=mpicxx HDF5_MPI=ON HDF5_PKGCONFIG_NAME=hdf5-openmpi CFLAGS="-O1 -g0"
}

build_bindings() {
    use_build_environment
    # No wheel cache: these link to this very PETSc and MPI. No isolation: h5py would build its own old mpi4py.
    pip_install -v --no-cache-dir --no-build-isolation --no-deps --no-binary h5py h5py &
    local h5py=$!
    pip_install -v --no-cache-dir --no-build-isolation --no-deps "petsc4py==$PETSC_VERSION"
    wait "$h5py"
    pip_install libsupermesh
}

build_firedrake() {
    use_build_environment
    pip_install -v --no-cache-dir --no-build-isolation --no-deps "firedrake==$FIREDRAKE_VERSION"
    pip_install "firedrake[check]==$FIREDRAKE_VERSION"
}

# A thin environment over the active Firedrake, which is left as it is.
make_overlay() {
    make_venv
    "$BASE_PYTHON" - >"$("$PYTHON" -c 'import site; print(site.getsitepackages()[0])')/active-firedrake.pth" <<'PY'
import site
for folder in site.getsitepackages() + [site.getusersitepackages()] * bool(site.ENABLE_USER_SITE):
    print(f"import site; site.addsitedir({folder!r})")
PY
}

# install_requirements GROUP: the dependencies of pyproject.toml, or one of its extras.
install_requirements() {
    "$PYTHON" - "$CHECKOUT/pyproject.toml" "$1" >"$ENV/requirements.txt" <<'PY'
import sys, tomllib
with open(sys.argv[1], "rb") as file:
    project = tomllib.load(file)["project"]
print(*project["optional-dependencies"].get(sys.argv[2], project["dependencies"]), sep="\n")
PY
    pip_install -r "$ENV/requirements.txt"
}

# The package itself is never copied: PYTHONPATH points at the checkout, so that many can share one environment.
write_launchers() {
    mkdir -p "$ENV/launchers"
    printf '#!/bin/sh\nexec python -P -m ot_firedrake "$@"\n' >"$ENV/launchers/ot-firedrake"
    chmod +x "$ENV/launchers/ot-firedrake"
}

set_up() {
    local active=false group digest
    BASE_PYTHON=${PYTHON3:-python3}
    if [[ -n ${OT_FIREDRAKE_ACTIVE:-} && $OT_FIREDRAKE_ACTIVE == "$HOME_DIR"/* ]]; then
        ENV=$OT_FIREDRAKE_ACTIVE   # called from inside `install.sh run`
        [[ $ENV == "$HOME_DIR"/active-* ]] && active=true
    elif prefix=$("$BASE_PYTHON" -P -c 'import sys, importlib.util as u; print(u.find_spec("firedrake").origin)' 2>/dev/null)
    then
        active=true
        ENV=$HOME_DIR/active-$(cksum <<<"$prefix" | cut -d' ' -f1)
    else
        ENV=$HOME_DIR/firedrake-$FIREDRAKE_VERSION
    fi
    PYTHON=$ENV/venv/bin/python
    mkdir -p "$ENV/done" "$ENV/logs"
    exec 9>"$ENV/lock"
    flock -w 5 9 || { say "waiting for another install.sh to finish setting up"; flock 9; }
    export PATH=$ENV/launchers:$ENV/venv/bin:$PATH

    if $active; then
        : >"$ENV/pins.txt"
        BASE_PYTHON=$(PATH=$CALLER_PATH command -v "$BASE_PYTHON")
        step overlay "Using the Firedrake that is already active" make_overlay
    else
        unset PETSC_DIR PETSC_ARCH
        printf '%s\n' "${PINS[@]}" >"$ENV/pins.txt"
        BASE_PYTHON=$(PATH=$CALLER_PATH command -v "$BASE_PYTHON" || echo /usr/bin/python3)
        [[ -e $ENV/done/firedrake ]] || say "building Firedrake in $ENV; this takes about 10 minutes, once"
        install_system_packages
        step venv "[1/5] Making the Python environment" make_venv
        step tools "[2/5] Installing build tools" build_tools
        step petsc "[3/5] Building PETSc $PETSC_VERSION" build_petsc
        step bindings "[4/5] Building petsc4py and h5py" build_bindings
        step firedrake "[5/5] Building Firedrake $FIREDRAKE_VERSION" build_firedrake
    fi
    digest=$(sed -n '/^dependencies/,/^\[project.scripts/p' "$CHECKOUT/pyproject.toml" | cksum | cut -d' ' -f1)
    for group in package "$@"; do
        step "$group-$digest" "Installing Python dependencies ($group)" install_requirements "$group"
    done
    [[ -x $ENV/launchers/ot-firedrake ]] || write_launchers
    exec 9>&-
    export OT_FIREDRAKE_ACTIVE=$ENV VIRTUAL_ENV=$ENV/venv PYTHONPATH=$CHECKOUT${PYTHONPATH:+:$PYTHONPATH}
}

CALLER_PATH=$PATH
export OMP_NUM_THREADS=${OMP_NUM_THREADS:-1} OPENBLAS_NUM_THREADS=${OPENBLAS_NUM_THREADS:-1}
export OMPI_MCA_rmaps_base_oversubscribe=1 PRTE_MCA_rmaps_default_mapping_policy=:oversubscribe
(( EUID )) || export OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1

action=${1:-}
(( $# )) && shift
case $action in
    demo)
        set_up
        exec ot-firedrake demo -o demo-output --overwrite "$@"
        ;;
    test)
        set_up test
        cd "$CHECKOUT"
        python -m ruff check .
        python -m ruff format --check .
        python -m mypy
        (( $# )) && exec python -m pytest -n 2 "$@"
        # The parallel tests are launched from here: Open MPI 5.0.7 crashes on mpi-pytest's own command line.
        for ranks in 2 3; do
            mpiexec -n $ranks python -m pytest -q -p no:cacheprovider -m "parallel[$ranks]"
        done
        exec python -m pytest -n 2 -m "not parallel[2] and not parallel[3]"
        ;;
    run)
        (( $# )) || { usage >&2; exit 2; }
        extras=()
        [[ $1 == jupyter* ]] && extras+=(notebooks)
        [[ $1 == python* && ${2:-} =~ (^|/)benchmarks/[a-z_]+\.py$ ]] && extras+=(benchmarks)
        [[ $* == *--paraview* ]] && extras+=(paraview)
        set_up "${extras[@]}"
        exec "$@"
        ;;
    -h | --help | help) usage ;;
    *) usage >&2; exit 2 ;;
esac
