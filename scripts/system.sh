# What the set-up needs from the system: shared libraries, a C compiler and Python 3.12 or later.
# Sourced, with $root set to the checkout.

say() { echo "$*" >&2; }
fail() {
    say "$*"
    exit 1
}

# Installs Debian packages if that needs no password; otherwise prints the command and fails.
apt_install() {
    local as_root=()
    ((EUID == 0)) || as_root=(sudo -n)
    if command -v apt-get >/dev/null && "${as_root[@]}" true 2>/dev/null; then
        say "Installing $*"
        "${as_root[@]}" apt-get -qq update >&2 || true
        "${as_root[@]}" env DEBIAN_FRONTEND=noninteractive \
            apt-get -qq --yes --no-install-recommends install "$@" >/dev/null && return
    fi
    say "Some system packages are missing. On Debian or Ubuntu, run:"
    say "  sudo apt-get update && sudo apt-get install $*"
    return 1
}

# From LIBRARY:PACKAGE pairs, the packages whose library the linker does not know.
missing_packages() {
    local known pair
    known=$(PATH=$PATH:/sbin:/usr/sbin ldconfig -p)
    for pair; do
        [[ $known == *"${pair%:*} "* ]] || echo "${pair#*:}"
    done
}

install_libraries() {
    local for_gmsh for_pictures
    mapfile -t for_gmsh < <(missing_packages libGLU.so.1:libglu1-mesa libGL.so.1:libgl1 \
        libXrender.so.1:libxrender1 libXcursor.so.1:libxcursor1 libXfixes.so.3:libxfixes3 \
        libXext.so.6:libxext6 libXft.so.2:libxft2 libfontconfig.so.1:libfontconfig1 \
        libXinerama.so.1:libxinerama1 libX11.so.6:libx11-6 libgomp.so.1:libgomp1)
    mapfile -t for_pictures < <(missing_packages libEGL.so.1:libegl1 libEGL_mesa.so.0:libegl-mesa0)
    ((${#for_pictures[@]} == 0)) || for_pictures+=(libgl1-mesa-dri)
    if ((${#for_gmsh[@]})); then
        apt_install "${for_gmsh[@]}" "${for_pictures[@]}" || exit 1
    elif ((${#for_pictures[@]})); then
        apt_install "${for_pictures[@]}" || say "Until then, 3D pictures are flat projections."
    fi
}

# For the Cython modules, and for the forms that DOLFINx compiles in the tests.
install_compiler() {
    local python=$1 headers
    headers=$("$python" -c "import sysconfig; print(sysconfig.get_path('include'))")
    command -v gcc >/dev/null && [[ -f /usr/include/stdio.h ]] || apt_install gcc libc6-dev
    [[ -f $headers/Python.h ]] || apt_install python3-dev
}

# Each candidate is run, since a pyenv shim can exist and still fail.
find_python() {
    local candidate candidates=(python3.13 python3.12 python3.14 python3 /usr/bin/python3
        "${PYENV_ROOT:-${HOME-}/.pyenv}"/versions/3.1[2-9]*/bin/python3
        "${HOME-}"/.local/share/uv/python/cpython-3.1[2-9]*/bin/python3 "$root/.python/bin/python3")
    [[ -z ${PHYSARUM_PYTHON-} ]] || candidates=("$PHYSARUM_PYTHON")
    for candidate in "${candidates[@]}"; do
        "$candidate" -c "import ensurepip, ssl, sys
assert sys.version_info >= (3, 12)
print(sys.executable)" 2>/dev/null && return
    done
    return 1
}

install_python() {
    [[ -z ${PHYSARUM_PYTHON-} ]] && command -v apt-get >/dev/null || return 1
    # shellcheck source=/dev/null
    if [[ $(source /etc/os-release && echo "${VERSION_CODENAME-}") == bookworm ]]; then
        build_python
    else
        apt_install python3 python3-venv ca-certificates
    fi
}

# Debian 12 stops at Python 3.11, so Debian 13's source is built into .python, from the mirror
# that the system already uses. The system's own package lists are not touched.
build_python() {
    apt_install ca-certificates gcc make libc6-dev xz-utils libssl-dev zlib1g-dev libffi-dev \
        libbz2-dev liblzma-dev libsqlite3-dev || return 1
    say "Building Python 3.13 into $root/.python. This takes a few minutes, once."
    local work mirror status=0
    work=$(mktemp -d)
    # shellcheck disable=SC2016
    mirror=$(apt-get indextargets --format '$(REPO_URI)' 'Origin: Debian' 'Codename: bookworm' | sed -n 1p)
    mkdir -p "$work/lists/partial"
    echo "deb-src [signed-by=/usr/share/keyrings/debian-archive-keyring.gpg] $mirror trixie main" >"$work/sources.list"
    local apt=(apt-get -qq -o "Dir::Etc::SourceList=$work/sources.list" -o Dir::Etc::SourceParts=/dev/null
        -o "Dir::State::Lists=$work/lists" -o "Dir::Cache=$work" -o APT::Sandbox::User=root)
    (
        cd "$work" && "${apt[@]}" update && "${apt[@]}" source --download-only python3.13 &&
            tar -xf python3.13_*.orig.tar.xz && cd Python-3.13* &&
            ./configure --prefix="$root/.python" --disable-test-modules --without-static-libpython \
                --without-ensurepip OPT="-O2 -DNDEBUG" &&
            make -j"$(nproc)" && make install
    ) >"$work/log" 2>&1 || { status=1 && tail -n 20 "$work/log" >&2; }
    rm -rf "$work"
    return $status
}
