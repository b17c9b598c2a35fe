//! The node's sysctls that operators tune for their pods, to be copied into the guest.

use squeezy_protocol::agent::AddPodRequest;
use squeezy_util::sysctl;

/// The guest takes the node's value.
const SETTINGS: [&str; 15] = [
    "fs.pipe-max-size",
    "fs.pipe-user-pages-hard",
    "fs.pipe-user-pages-soft",
    "kernel.core_pattern",
    "kernel.core_uses_pid",
    "kernel.io_uring_disabled",
    "net.core.rmem_default",
    "net.core.rmem_max",
    "net.core.wmem_default",
    "net.core.wmem_max",
    "net.ipv4.tcp_rmem",
    "net.ipv4.tcp_wmem",
    "user.max_user_namespaces",
    "vm.max_map_count",
    "vm.overcommit_memory",
];

/// The guest takes the node's value if that is higher than its own.
const LIMITS: [&str; 19] = [
    "fs.aio-max-nr",
    "fs.epoll.max_user_watches",
    "fs.inotify.max_queued_events",
    "fs.inotify.max_user_instances",
    "fs.inotify.max_user_watches",
    "fs.mount-max",
    "fs.nr_open",
    "kernel.keys.maxbytes",
    "kernel.keys.maxkeys",
    "kernel.yama.ptrace_scope",
    "net.core.netdev_max_backlog",
    "net.ipv4.neigh.default.gc_thresh2",
    "net.ipv4.neigh.default.gc_thresh3",
    "net.ipv6.neigh.default.gc_thresh2",
    "net.ipv6.neigh.default.gc_thresh3",
    "net.netfilter.nf_conntrack_max",
    "vm.mmap_min_addr",
    "vm.overcommit_kbytes",
    "vm.overcommit_ratio",
];

/// A sysctl's name and value, or `None` if the node's kernel lacks it.
fn read(name: &str) -> Option<(String, String)> {
    let value = std::fs::read_to_string(sysctl::path(name)).ok()?;
    Some((name.into(), value.trim_end().into()))
}

/// The request that adds a pod to the guest. Each request carries the node's values, so that a VM
/// picks up changes made after its boot.
pub fn with_new_pod(pod: u64, name: String) -> AddPodRequest {
    let limits = LIMITS.into_iter().filter_map(read);
    let limits = limits.filter_map(|(name, value)| Some((name, value.parse().ok()?)));
    AddPodRequest {
        pod,
        name,
        node_settings: SETTINGS.into_iter().filter_map(read).collect(),
        node_limits: limits.collect(),
        ..Default::default()
    }
}
