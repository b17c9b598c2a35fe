#!/bin/bash
# Builds the machine of `make test-host` from Debian's packages, and links it as target/host:
# root.img, vmlinuz, initrd.img, and in qemu/ a copy of its QEMU to run it with.
# When it has booted, it runs the script that the share `job` has.
# shellcheck source=hack/lib.sh
. "$(dirname "$0")/lib.sh"

packages=(
    busybox-static containerd containernetworking-plugins cpio curl dbus docker-cli docker-compose docker.io
    e2fsprogs iproute2 iptables kmod linux-image-amd64 nfs-kernel-server nftables openssl procps
    python3 qemu-system-x86 runc sqlite3 systemd-sysv udev
)
out=$CACHE/host-$({ cat "$0" && echo "$DEBIAN_SUITE"; } | digest)

build() {
    say "Building a machine of Debian $DEBIAN_SUITE, which takes about 5 minutes"
    local root=$out.new/root
    as_root rm -rf "$out.new"
    mkdir -p "$root"
    as_root mmdebstrap --quiet --variant=apt "${packages[@]/#/--include=}" \
        --dpkgopt='path-exclude=/usr/share/doc/*' --dpkgopt='path-exclude=/usr/share/locale/*' \
        --essential-hook="mkdir -p '$root/etc/initramfs-tools/conf.d'" \
        --essential-hook="echo MODULES=list >'$root/etc/initramfs-tools/conf.d/few'" \
        --essential-hook="printf 'virtio_pci\nvirtio_blk\next4\n' >'$root/etc/initramfs-tools/modules'" \
        --dpkgopt=force-confold "$DEBIAN_SUITE" "$root"
    as_root tee "$root/etc/systemd/system/job.service" >/dev/null <<END
[Unit]
Wants=multi-user.target
After=multi-user.target
SuccessAction=poweroff-force
FailureAction=poweroff-force
[Service]
Type=oneshot
TasksMax=infinity
StandardOutput=file:/dev/hvc0
ExecStart=mount --mkdir -t 9p job /job
ExecStart=bash /job/run
END
    echo squeezy-test-host | as_root tee "$root/etc/hostname" >/dev/null
    echo '127.0.0.1 localhost squeezy-test-host' | as_root tee "$root/etc/hosts" >/dev/null
    as_root truncate --size 0 "$root/etc/resolv.conf"
    cp "$root"/boot/vmlinuz-* "$out.new/vmlinuz"
    as_root install -m 644 "$root"/boot/initrd.img-* "$out.new/initrd.img"
    mkdir "$out.new/qemu"
    as_root tar -C "$root/usr" -c bin/qemu-system-x86_64 lib/x86_64-linux-gnu share/{qemu,seabios} |
        tar -C "$out.new/qemu" -x
    truncate --size 16G "$out.new/root.img"
    PATH=$PATH:/usr/sbin as_root mkfs.ext4 -q -E lazy_itable_init=0 -d "$root" "$out.new/root.img"
    as_root rm -rf "$root"
    mv "$out.new" "$out"
}

lock host
[ -d "$out" ] || build
mkdir -p "$ROOT/target"
ln -sfn "$out" "$ROOT/target/host"
