#!/bin/bash
# Boots the machine of build-host-image.sh, with no network device, and runs in-host.sh in it.
# The arguments are filters, in place of those in integration/host-tests.txt. With --check, it only
# checks VMM, which is the config's vm.vmm for all tests, and CLOUD_HYPERVISOR, which is that program.
# shellcheck source=hack/lib.sh
. "$(dirname "$0")/lib.sh"

case ${VMM:=qemu} in
qemu) [ -z "${CLOUD_HYPERVISOR-}" ] || die "CLOUD_HYPERVISOR has no effect without VMM=cloud-hypervisor" ;;
cloud-hypervisor)
    [[ -f ${CLOUD_HYPERVISOR-} && -x $CLOUD_HYPERVISOR ]] ||
        die "VMM=cloud-hypervisor needs CLOUD_HYPERVISOR=PATH, the path of that program"
    ;;
*) die "VMM is $VMM, and must be qemu or cloud-hypervisor" ;;
esac
[ "${1-}" != --check ] || exit 0

job=$(mktemp -d)
trap 'rm -rf "$job"' EXIT
[ "$VMM" = qemu ] || cp "$CLOUD_HYPERVISOR" "$job/cloud-hypervisor"
build() { "$ROOT/hack/cargo.sh" test --no-run --message-format=json-render-diagnostics "${@/#/--test=}"; }
build host >"$job/own.json"
build boundary cri faults files kernel memory runtime snapshots >"$job/sandboxed.json"

# It sees these at the same paths, and cannot change them.
shares=(-virtfs "local,mount_tag=job,security_model=none,path=${job//,/,,}")
for dir in "$ROOT" "$CACHE" "$CARGO_TARGET_DIR"; do
    tag=share${#shares[@]}
    shares+=(-virtfs "local,mount_tag=$tag,security_model=none,readonly=on,multidevs=remap,path=${dir//,/,,}")
    echo "mount --mkdir -t 9p -o ro,cache=loose,msize=512000 $tag ${dir@Q}"
done >"$job/run"
echo "SQUEEZY_TEST_VMM=$VMM SQUEEZY_CACHE=${CACHE@Q} CARGO_TARGET_DIR=${CARGO_TARGET_DIR@Q} ${ROOT@Q}/hack/in-host.sh ${*@Q}
    echo \$? >/job/status" >>"$job/run"
touch "$job/journal"

if [ -w /dev/kvm ] && grep -qsx '[Y1]' /sys/module/kvm_{intel,amd}/parameters/nested; then
    cpu=(-accel kvm -cpu host -smp 2) boots=1 isolation=
else
    say "This host has no nested KVM, so the machine is emulated, and slow"
    # Each emulated CPU that restores its FPU rewrites, with no lock, the word in which the first CPU keeps
    # whether it is in a guest. So nothing runs on the first, or a VM or the whole machine would be reset.
    cpu=(-accel "tcg,thread=multi" -cpu "max,la57=off,erms=off" -smp 3)
    isolation="isolcpus=0 systemd.cpu_affinity=1,2"
    # If it is reset all the same, the next boot goes on with the test that was cut off.
    boots=4
fi
cd "$ROOT/target/host"
# The machine's own QEMU runs it. Before 8.1, a thread may run a stale breakpoint after Linux has patched its code.
libraries=qemu/lib/x86_64-linux-gnu
qemu=("$libraries/ld-linux-x86-64.so.2" --library-path "$libraries" qemu/bin/qemu-system-x86_64
    -L qemu/share/qemu -L qemu/share/seabios)
boot() {
    QEMU_MODULE_DIR=$libraries/qemu timeout --foreground 2h \
        "${qemu[@]}" -nodefaults -no-reboot -display none -machine q35 "${cpu[@]}" \
        -m 6G -drive file=root.img,format=raw,if=virtio,snapshot=on "${shares[@]}" \
        -device virtio-rng-pci -serial "file:$ROOT/target/host-console.log" \
        -chardev stdio,id=output -device virtio-serial-pci -device virtconsole,chardev=output \
        -kernel vmlinuz -initrd initrd.img -append "root=/dev/vda rw console=ttyS0 panic=-1 mitigations=off $isolation \
            systemd.unit=job.service systemd.mask=serial-getty@hvc0.service" </dev/null | stdbuf -oL tr -d '\r'
}
console=target/host-console.log
while true; do
    boot
    [ ! -e "$job/status" ] || break
    ! grep -q 'Kernel panic' "$ROOT/$console" || die "the machine's kernel panicked. See $console"
    ((--boots)) || die "the machine stopped before the tests had ended. See $console"
    say "The machine was reset, and boots again"
done
[ "$(<"$job/status")" = 0 ] || die "the tests failed. The machine's console is in $console"
