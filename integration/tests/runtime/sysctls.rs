//! Where the guest's sysctls and a container's rlimits come from.

use std::collections::BTreeMap;
use std::fs;

use anyhow::Result;
use squeezy_integration::{Node, on_host};

/// These differ between any two boots, or say how the boot memory itself is used.
const NOT_LIMITS: [&str; 11] = [
    "fs.dentry-state",
    "fs.file-nr",
    "fs.inode-",
    "kernel.random.",
    "kernel.ns_last_pid",
    "net.core.netdev_rss_key",
    "vm.admin_reserve_kbytes",
    "vm.min_free_kbytes",
    "vm.user_reserve_kbytes",
    "vm.lowmem_reserve_ratio",
    "vm.page-cluster",
];

#[test]
fn no_limit_follows_the_memory_at_boot() -> Result<()> {
    let node = Node::start()?;
    let limits = |shared: &str| -> Result<BTreeMap<String, String>> {
        node.set_config(&format!(
            "vm = {{ max_memory = '7Gi', shared_memory = '{shared}' }}"
        ))?;
        let script = "sysctl -a 2>/dev/null; sed -E 's/  +/ = /' /proc/self/limits";
        let all = node.run("a").sh(script)?.stdout;
        let pairs = all.lines().filter_map(|line| line.split_once(" = "));
        let pairs = pairs.filter(|(name, _)| !NOT_LIMITS.iter().any(|not| name.starts_with(not)));
        Ok(pairs
            .map(|(name, value)| (name.into(), value.into()))
            .collect())
    };
    let (small, large) = (limits("256Mi")?, limits("4Gi")?);
    // The kernel keeps a little more of a larger boot memory to itself.
    let is_near = |(a, b): (&str, &str)| match (a.parse::<u64>(), b.parse::<u64>()) {
        (Ok(a), Ok(b)) => a.abs_diff(b) <= a / 20,
        _ => a == b,
    };
    let differing = small.iter().filter(|(name, value)| {
        !(value
            .split_whitespace()
            .zip(large[*name].split_whitespace()))
        .all(is_near)
    });
    let differing: Vec<_> = differing.map(|pair| (pair, &large[pair.0])).collect();
    assert!(small.len() > 500 && differing.is_empty(), "{differing:#?}");
    Ok(())
}

#[test]
fn a_container_inherits_the_rlimits_that_it_would_on_runc() -> Result<()> {
    let node = Node::start()?;
    let limits = |on_runc| -> Result<[String; 2]> {
        let (id, script) = (format!("kept-{on_runc}"), "cat /proc/self/limits");
        node.run(&id).on_runc(on_runc).detach(&[])?;
        let exec = node.exec(&id, script)?.success()?;
        node.remove(&id)?;
        Ok([node.run("a").on_runc(on_runc).sh(script)?.success()?, exec])
    };
    assert_eq!(limits(false)?, limits(true)?);
    Ok(())
}

/// Shows the sandbox another value for a sysctl of the node's, until it is dropped.
pub struct Pretend(String);

impl Pretend {
    pub fn new(node: &Node, name: &str, value: &str) -> Result<Self> {
        let (file, path) = (
            node.path(name),
            format!("/proc/sys/{}", name.replace('.', "/")),
        );
        fs::write(&file, format!("{value}\n"))?;
        on_host(&format!("mount --bind {file:?} {path}"))?;
        Ok(Self(path))
    }
}

impl Drop for Pretend {
    fn drop(&mut self) {
        on_host(&format!("umount {}", self.0)).unwrap();
    }
}

#[test]
fn the_config_goes_before_the_node_which_a_running_vm_follows() -> Result<()> {
    let node = Node::with_config(
        "[vm.sysctls]
         fs.aio-max-nr = 4242
         'net.core.somaxconn' = 77
         net.ipv4.ip_local_port_range = '500 30000'
         net.ipv4.ip_unprivileged_port_start = 0
         net.core.rmem_max = 5000000
         kernel.shmmni = 99",
    )?;
    node.run("first").detach(&[])?;
    let _tuned = [
        Pretend::new(&node, "vm.max_map_count", "262145")?,
        Pretend::new(&node, "vm.overcommit_memory", "1")?,
        Pretend::new(&node, "fs.aio-max-nr", "1000000")?,
        Pretend::new(&node, "fs.inotify.max_user_watches", "4000000")?,
        Pretend::new(&node, "fs.inotify.max_user_instances", "128")?,
    ];
    let script = "echo $(sysctl -n vm.max_map_count vm.overcommit_memory fs.aio-max-nr \
                  fs.inotify.max_user_watches fs.inotify.max_user_instances net.core.somaxconn \
                  net.ipv4.ip_local_port_range net.core.rmem_max kernel.shmmni)";
    assert_eq!(
        node.run("second").sh(script)?.success()?,
        "262145 1 4242 4000000 8192 77 500 30000 5000000 99"
    );
    assert_eq!(node.vms()?.len(), 1);
    Ok(())
}

#[test]
fn one_that_the_guest_cannot_set_is_named() -> Result<()> {
    let node = Node::start()?;
    for (line, cause) in [
        ("vm.max_map_cuont = 1", "has no such sysctl"),
        ("vm.max_map_count = '262 144'", "refuses that value"),
        (
            "net.ipv4.tcp_congestion_control = 'none'",
            "refuses that value",
        ),
    ] {
        node.set_config(&format!("[vm.sysctls]\n{line}"))?;
        let said = node.run("a").sh("true")?.stderr;
        let name = line.split(' ').next().unwrap();
        assert!(said.contains(name) && said.contains(cause), "{said}");
    }
    node.wait_until_gone()
}
