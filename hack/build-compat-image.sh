#!/bin/bash
# Builds what `make test-compat`, `test-cluster` and `bench` need from Debian's packages, and links it as target/compat:
# root.tar, a root filesystem with real services, and kernel/, the kernel that the guest's must match.
# shellcheck source=hack/lib.sh
. "$(dirname "$0")/lib.sh"

packages=(
    buildah busybox-static curl default-jdk-headless docker-cli docker.io fuse3 bindfs iproute2 iptables libc6-i386
    libcap2-bin netavark nftables nginx-light nodejs numactl postgresql procps python3
    '?name(^libpython3\.[0-9]+-testsuite$)' redis-server uidmap
)
out=$CACHE/compat-$({ cat "$0" && echo "$DEBIAN_SUITE"; } | digest)

# The hook runs with the new root as $1.
# shellcheck disable=SC2016
download_kernel='chroot "$1" apt-cache depends linux-image-cloud-amd64 | grep -om1 "linux-image-[0-9].*" |
    chroot "$1" sh -ec "cd /tmp; xargs apt-get download -qq; mv ./linux-image-*.deb kernel.deb"'
# As in docs/pods/ci.md, for rootless buildah.
# shellcheck disable=SC2016
add_builder='chroot "$1" sh -ec "useradd --uid 1000 build; cd /usr/bin
    chmod u-s newuidmap newgidmap; setcap cap_setuid=ep newuidmap cap_setgid=ep newgidmap"'

build() {
    say "Building an image of Debian $DEBIAN_SUITE, which takes about 5 minutes"
    as_root rm -rf "$out.new"
    mkdir "$out.new"
    as_root mmdebstrap --quiet --variant=apt "${packages[@]/#/--include=}" \
        --dpkgopt='path-exclude=/usr/share/doc/*' --dpkgopt='path-exclude=/usr/share/locale/*' \
        --customize-hook="$add_builder" \
        --customize-hook="$download_kernel" --customize-hook="download /tmp/kernel.deb $out.new/kernel.deb" \
        "$DEBIAN_SUITE" "$out.new/root.tar"

    local kernel=$out.new/kernel modules
    dpkg-deb --extract "$kernel.deb" "$kernel"
    mv "$kernel"/boot/vmlinuz-* "$kernel/vmlinuz"
    # Only modules that a container can have loaded for it, in a form that busybox can load.
    modules=$(echo "$kernel"/usr/lib/modules/*)
    rm -r "$modules"/kernel/fs
    find "$modules/kernel/drivers" -type f ! -path '*/infiniband/core/*' -delete
    find "$modules" -name '*.ko.xz' -exec unxz {} +
    PATH=$PATH:/usr/sbin depmod --basedir "$kernel/usr" "${modules##*/}"
    mv "$out.new" "$out"
}

lock compat
[ -d "$out" ] || build
ln -sfn "$out" "$ROOT/target/compat"
