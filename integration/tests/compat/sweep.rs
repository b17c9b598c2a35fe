//! Every system call, kind of socket, and file of `/proc` and `/sys`.
//!
//! What runc offers depends on the kernel that this host happens to have. So Debian's kernel is
//! booted as well: the guest must have all that it has, and need not have what only this host has.

use std::collections::BTreeSet;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use squeezy_integration::image::Image;
use squeezy_integration::{BareVm, BareVmSpec, Node, Reclaim, Size, built};

use crate::{listed, offline};

/// Files go first, because the sockets have modules loaded that bring files of their own.
const SWEEP: &str = "for kind in files sockets calls; do workload \"sweep $kind\" </dev/null; done";

fn names(output: &str) -> Result<BTreeSet<String>> {
    let mut names = BTreeSet::new();
    for line in output.lines() {
        let words = line.strip_prefix("ok ").context(line.to_owned())?;
        names.extend(words.split(' ').map(String::from));
    }
    let samples = ["/proc/self/maps", "AF_INET", "IPPROTO_TCP:diag", "read"];
    ensure!(samples.iter().all(|name| names.contains(*name)), "{output}");
    Ok(names)
}

/// As seen from the namespaces and the cgroup that a container would have.
fn on_debians_kernel() -> Result<BTreeSet<String>> {
    let spec = BareVmSpec {
        boot_memory: Size::mib(1024),
        region: Size::mib(128),
        cpus: 2,
        reclaim: Reclaim::StockVirtioMem,
    };
    let mut vm = BareVm::boot_kernel(&built("compat/kernel")?, &spec)?;
    vm.sh("modprobe nf_conntrack && modprobe ip_tables && modprobe ip6_tables")?;
    vm.sh("mkdir /cg && mount -t cgroup2 none /cg && mkdir /cg/own")?;
    vm.sh("sed 's/[a-z]\\+/+&/g' /cg/cgroup.controllers >/cg/cgroup.subtree_control")?;
    names(&vm.sh(&format!(
        "unshare -fpniu --mount-proc sh -c 'mount -t sysfs none /sys; \
         mount --bind /cg/own /sys/fs/cgroup; ip link set lo up; {SWEEP}'"
    ))?)
}

/// Leaves out what is inside a directory that is missing itself.
fn missing(ours: &BTreeSet<String>, theirs: &BTreeSet<String>) -> Vec<String> {
    let missing: BTreeSet<_> = theirs.difference(ours).map(Path::new).collect();
    let is_topmost = |path: &&&Path| !path.parent().is_some_and(|dir| missing.contains(dir));
    let topmost = missing.iter().filter(is_topmost);
    topmost.map(|path| path.display().to_string()).collect()
}

#[test]
fn the_guest_offers_what_debians_kernel_does() -> Result<()> {
    let reference = on_debians_kernel()?;
    let node = Node::with_config("vm.cpus = 2")?;
    node.import(&Image::debian()?, "default")?;
    let sweep = |on_runc| names(&offline(&node, "sweep", on_runc)?.sh(SWEEP)?.success()?);
    let (ours, on_runc) = (sweep(false)?, sweep(true)?);

    let mut only_here = missing(&ours, &on_runc);
    only_here.retain(|name| !reference.contains(name));
    println!(
        "Debian's kernel has {} names, runc {} and Squeezy {}",
        reference.len(),
        on_runc.len(),
        ours.len()
    );
    println!(
        "runc has these here, and Debian's kernel lacks them too: {}",
        only_here.join(" ")
    );
    listed::require(&missing(&ours, &reference))
}
