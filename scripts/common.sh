# shellcheck shell=bash
# Sourced by the scripts beside it: installation on Debian, and MPI settings for one machine.

ROOT=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd -P)
# Debian builds petsc4py and h5py for this interpreter, which may not be the first on PATH.
DEBIAN_PYTHON=/usr/bin/python3
DEBIAN_PACKAGES=(python3-petsc4py-real python3-mpi4py python3-h5py python3-h5py-mpi
    openmpi-bin libopenblas0-pthread python3-venv)
# Gmsh's wheel is linked with these, although it opens no window here.
GMSH_LIBRARIES=(libglu1-mesa libgl1 libxrender1 libxcursor1 libxfixes3 libxext6 libxft2
    libfontconfig1 libxinerama1 libx11-6 libgomp1)

say() { printf '==> %s\n' "$*" >&2; }

fail() {
    printf '%s: %s\n' "$(basename "$0")" "$*" >&2
    exit 1
}

# install_packages NAME...: install those Debian packages that are missing.
install_packages() {
    command -v apt-get >/dev/null ||
        fail "this script needs Debian 12 or 13. See docs/guides/install.md for other systems."
    local name missing=() apt=(env DEBIAN_FRONTEND=noninteractive apt-get -qq
        -o DPkg::Lock::Timeout=300 -o Acquire::Retries=3 -o Dpkg::Use-Pty=0)
    for name in "$@"; do
        dpkg-query -W -f '${db:Status-Status}\n' "$name" 2>/dev/null | grep -qx installed ||
            missing+=("$name")
    done
    ((${#missing[@]})) || return 0
    if ((EUID != 0)); then
        command -v sudo >/dev/null ||
            fail "there is no sudo. As root, run: apt-get install ${missing[*]}"
        apt=(sudo "${apt[@]}")
    fi
    say "Installing ${missing[*]}"
    # One unreachable third-party source fails the update, although Debian's lists have arrived.
    "${apt[@]}" update || say "apt-get update failed; trying the package lists as they are"
    "${apt[@]}" install -y --no-install-recommends "${missing[@]}" >/dev/null ||
        fail "could not install the Debian packages. As root, run: apt-get install ${missing[*]}"
}

make_venv() {
    local venv=$1 config=$1/pyvenv.cfg
    if [[ -f $config ]]; then
        if ! grep -qxE 'home = (/usr)?/bin' "$config" ||
            ! grep -qx 'include-system-site-packages = true' "$config"; then
            fail "$venv cannot see Debian's Python packages. Remove it, or name another folder."
        fi
        "$venv/bin/python" -I -c 'import pip' 2>/dev/null && [[ -x $venv/bin/pip ]] && return 0
    elif [[ -e $venv && -n $(ls -A "$venv") ]]; then
        fail "$venv exists and is not a virtual environment. Name another folder."
    fi
    say "Creating $venv"
    "$DEBIAN_PYTHON" -m venv --system-site-packages "$venv"
}

# Make Debian's petsc4py importable, and its h5py visible to pip.
expose_debian_packages() {
    local python=$1/bin/python site build petsc version
    site=$("$python" -I -c 'import sysconfig; print(sysconfig.get_path("purelib"))')

    # Without the -dev package, nothing puts the real-scalar build on the path.
    build=$(dpkg-query -W -f '${Depends}' python3-petsc4py-real |
        grep -oE 'python3-petsc4py-real[0-9.]+' | sed -n 1p)
    petsc=$(dpkg -L "$build" | grep -E '/petscdir/.*/dist-packages$' | sed -n 1p) ||
        fail "the package $build holds no petsc4py. See docs/guides/install.md."
    printf '%s\n' "$petsc" >"$site/petsc4py.pth"

    # Debian registers h5py under other names, so pip would hide it behind the serial wheel.
    if ! "$python" -I -c 'import importlib.metadata as m; m.version("h5py")' 2>/dev/null; then
        version=$("$python" -I -c 'import h5py; print(h5py.__version__)')
        mkdir -p "$site/h5py-$version.dist-info"
        printf 'Metadata-Version: 2.1\nName: h5py\nVersion: %s\n' "$version" \
            >"$site/h5py-$version.dist-info/METADATA"
    fi
}

# pip_install VENV REQUIREMENT...: relative to this clone.
pip_install() {
    local venv=$1 numpy
    shift
    # Debian's petsc4py and h5py work only with the major version of NumPy they were built for.
    numpy=$("$DEBIAN_PYTHON" -I -c 'import numpy; print(numpy.__version__.split(".")[0])')
    (cd "$ROOT" && "$venv/bin/python" -I -m pip install --quiet --disable-pip-version-check \
        --no-warn-conflicts --prefer-binary "numpy==$numpy.*" "$@")
}

# Only .geo and STEP files and remeshing need Gmsh, so the set-up goes on if this fails.
install_gmsh() {
    local venv=$1
    "$venv/bin/python" -I -c 'import gmsh' 2>/dev/null && return 0
    say "Installing Gmsh"
    if [[ $(uname -m) == x86_64 ]]; then
        (install_packages "${GMSH_LIBRARIES[@]}") && pip_install "$venv" --editable ".[gmsh]"
    else # there is no wheel
        (install_packages python3-gmsh)
    fi || say "Going on without Gmsh. To mesh .geo and STEP files, mend that and set up again."
}

# set_up VENV [EXTRA]: leave this clone installed in VENV, with an extra of pyproject.toml.
set_up() {
    local venv=$1 extra=${2:-} stamp wanted installed
    install_packages "${DEBIAN_PACKAGES[@]}"
    make_venv "$venv"

    stamp=$venv/.tdbem-set-up${extra:+-$extra}
    wanted=$({
        printf '%s\n' "$ROOT" "$venv"
        cat "$ROOT/pyproject.toml" "$ROOT/scripts/common.sh"
        dpkg-query -W "${DEBIAN_PACKAGES[@]}"
    } | sha256sum)
    installed=$("$venv/bin/python" -I -c 'import importlib.util as u
print(u.find_spec("tdbem_mpi").origin)' 2>/dev/null) || true
    if [[ -f $stamp && $(<"$stamp") == "$wanted" && -x $venv/bin/tdbem &&
        $installed == "$ROOT/tdbem_mpi/__init__.py" ]]; then
        install_gmsh "$venv"
        return 0
    fi

    expose_debian_packages "$venv"
    say "Installing tdbem_mpi${extra:+ and its $extra tools} into $venv"
    pip_install "$venv" --editable ".${extra:+[$extra]}" ||
        fail "pip could not install the Python packages; its message is above."
    # Where the clone replaced a wheel, pip has left numba's caches, which would hide the clone.
    rm -rf -- "$venv"/lib/python3*/site-packages/tdbem_mpi
    printf '%s\n' "$wanted" >"$stamp"
    install_gmsh "$venv"
}

# Ranks talk through shared memory, may outnumber the cores and may run as root.
# These settings would break a cluster, so neither the package nor jobs/ uses them.
use_one_machine() {
    export OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1 OPENBLAS_NUM_THREADS=1
    export OMPI_MCA_rmaps_base_oversubscribe=1 PRTE_MCA_rmaps_default_mapping_policy=:oversubscribe
    export OMPI_MCA_pml=ob1 OMPI_MCA_btl=self,vader OMPI_MCA_oob_tcp_if_include=lo
    export OMPI_MCA_btl_vader_single_copy_mechanism=none # containers forbid the default
}

# on_ranks N SECONDS COMMAND...: use Debian's launcher, whatever other MPI is on PATH.
on_ranks() {
    local ranks=$1 seconds=$2
    shift 2
    timeout --foreground --kill-after=10 "$seconds" \
        /usr/bin/mpirun.openmpi -n "$ranks" "$@" </dev/null
}
