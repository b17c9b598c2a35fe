//! How much there is of each thing that could leak, with the VM empty.

use std::fmt::Write;

use anyhow::{Result, ensure};

use crate::{Node, host, on_host};

/// A name, a level, and by how much it may rise.
pub struct Levels(Vec<(&'static str, u64, u64)>);

impl Levels {
    pub fn read(node: &Node) -> Result<Self> {
        let guest = "grep -m 1 ^memory /proc/cgroups | cut -f 3
            awk '/^SUnreclaim/ { print $2 }' /proc/meminfo
            grep -c bpf_prog_alloc /proc/vmallocinfo";
        let guest = node.run("probe").sh(guest)?.success()?;
        let guest = guest
            .lines()
            .map(str::parse)
            .collect::<Result<Vec<u64>, _>>()?;
        node.wait_until_empty()?;

        let (vm, processes) = (node.vm()?, host::squeezy_processes());
        let count = |script: &str| anyhow::Ok(on_host(&format!("{script} | wc -l"))?.parse()?);
        let descriptors = |kind: &str| {
            let of_kind = processes
                .iter()
                .filter(|(_, command)| command.contains(kind));
            of_kind
                .map(|(pid, _)| count(&format!("ls /proc/{pid}/fd")))
                .sum::<Result<u64>>()
        };
        let anonymous = format!(
            "awk '/^RssAnon/ {{ print $2 }}' /proc/{}/status",
            vm.supervisor_pid
        );
        let snapshots = node.path("root/io.containerd.snapshotter.v1.overlayfs/snapshots");
        let snapshots = on_host(&format!("du -sk {snapshots:?} | cut -f 1"))?;
        let vm_links = format!("nsenter -n/proc/{}/ns/net ip -o link", vm.vmm_pid);
        Ok(Self(vec![
            (
                "KiB plugged for pods",
                (vm.plugged - vm.lent).bytes() >> 10,
                0,
            ),
            // The guest reports free memory only in runs of pages, and keeps caches.
            (
                "KiB of the host's in guest RAM",
                (vm.boot_resident + vm.partitions_resident).bytes() >> 10,
                32 << 10,
            ),
            (
                "KiB in the supervisor",
                on_host(&anonymous)?.parse()?,
                2 << 10,
            ),
            ("KiB of the guest kernel's objects", guest[1], 4 << 10),
            ("cgroups in the guest", guest[0], 4),
            ("BPF programs in the guest", guest[2], 2),
            (
                "descriptors of the file servers",
                descriptors("--shared-dir")?,
                0,
            ),
            ("descriptors of QEMU", descriptors("qemu-system")?, 0),
            (
                "descriptors of the supervisor",
                descriptors(" supervisor")?,
                0,
            ),
            ("mounts", count("cat /proc/self/mounts")?, 0),
            ("cgroups", count("find /sys/fs/cgroup -type d")?, 0),
            ("links", count("ip -o link")? + count(&vm_links)?, 0),
            ("processes", processes.len() as u64, 0),
            (
                "files of the VM",
                count("find /run/squeezy/vms /run/squeezy/pools")?,
                0,
            ),
            ("KiB of snapshots", snapshots.parse()?, 0),
        ]))
    }

    pub fn beside(&self, before: &Self) -> String {
        let mut table = format!("{:36}{:>10}{:>10}\n", "", "before", "after");
        for ((name, after, _), (_, before, _)) in self.0.iter().zip(&before.0) {
            let _ = writeln!(table, "{name:36}{before:10}{after:10}");
        }
        table
    }

    pub fn check_against(&self, before: &Self) -> Result<()> {
        for ((name, after, slack), (_, level, _)) in self.0.iter().zip(&before.0) {
            ensure!(
                *after <= level + slack,
                "too many {name}:\n{}",
                self.beside(before)
            );
        }
        Ok(())
    }
}
