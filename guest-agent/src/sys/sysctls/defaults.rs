//! The values that the agent sets at boot, before it has heard from the host.

use squeezy_util::Size;

const PAGE: u64 = 4096;
/// The bytes of memory that the kernel's defaults assume for each of these objects.
const PER_NAMESPACE: u64 = 256 << 10;
const PER_EPOLL_WATCH: u64 = 25 * 192;
const PER_FANOTIFY_MARK: u64 = 100 * 1024;
const PER_INET_PEER: u64 = 100 * 192;

const NAMESPACES: [&str; 8] = ["cgroup", "ipc", "mnt", "net", "pid", "time", "user", "uts"];

/// These protect pods from each other, and the kernel from pods.
const HARDENING: [(&str, u64); 9] = [
    ("fs.protected_fifos", 1),
    ("fs.protected_hardlinks", 1),
    ("fs.protected_regular", 2),
    ("fs.protected_symlinks", 1),
    ("kernel.dmesg_restrict", 1),
    ("kernel.kptr_restrict", 2),
    ("kernel.panic_on_oops", 1),
    ("kernel.perf_event_paranoid", 3),
    ("kernel.yama.ptrace_scope", 1),
];

/// Limits that all pods count towards together, and that are therefore high in any VM.
const SHARED_LIMITS: [(&str, u64); 5] = [
    ("fs.file-max", i64::MAX.unsigned_abs()),
    ("fs.inotify.max_user_instances", 8192),
    ("fs.inotify.max_user_watches", 1 << 20),
    ("kernel.pid_max", 1 << 22),
    ("kernel.threads-max", 1 << 20),
];

/// TCP would defer freeing a packet to the CPU that allocated it, until that CPU next receives one.
/// In a quiet VM that never happens, and the packet's pages keep their blocks plugged.
const FREE_PACKETS_AT_ONCE: (&str, u64) = ("net.core.skb_defer_max", 0);

/// How many datagrams may wait for the agent to carry them to a socket on the host. This is
/// systemd's value for the host's own sockets.
const RELAYED_DATAGRAMS: (&str, u64) = ("net.unix.max_dgram_qlen", 512);

/// The kernel sizes these from its memory at boot, which leaves out the partitions. Here they are
/// as Linux would set them on a machine with all of `memory`.
fn sized(memory: u64) -> [(&'static str, u64); 4] {
    let connections = if memory > 4 << 30 { 1 << 18 } else { 1 << 16 };
    let marks = (memory / PER_FANOTIFY_MARK).clamp(8192, 1 << 20);
    let peers = (memory / PER_INET_PEER).clamp(4096, 65664);
    [
        ("fs.epoll.max_user_watches", memory / PER_EPOLL_WATCH),
        ("fs.fanotify.max_user_marks", marks),
        ("net.ipv4.inet_peer_threshold", peers),
        ("net.netfilter.nf_conntrack_max", connections),
    ]
}

/// Each protocol's limits on buffers, in pages: where pressure ends, where it starts, and the most.
/// Pressure slows every pod's sockets, so it starts only at all of the VM's memory. A pod's own
/// buffers are bounded by its memory limit.
const BUFFERS: [&str; 3] = ["net.ipv4.tcp_mem", "net.ipv4.udp_mem", "net.sctp.sctp_mem"];

fn buffers(pressure: u64) -> String {
    let low = pressure / 4 * 3;
    format!("{low} {pressure} {}", low * 2)
}

pub fn all(memory: Size) -> Vec<(String, String)> {
    let (memory, pages) = (memory.bytes(), memory.bytes() / PAGE);
    let numbers = HARDENING
        .into_iter()
        .chain(SHARED_LIMITS)
        .chain(sized(memory));
    let numbers = numbers.chain([FREE_PACKETS_AT_ONCE, RELAYED_DATAGRAMS]);
    let numbers = numbers.map(|(name, value)| (name.into(), value.to_string()));
    let namespaces = NAMESPACES.map(|kind| {
        let most = memory / PER_NAMESPACE;
        (format!("user.max_{kind}_namespaces"), most.to_string())
    });
    let buffers = BUFFERS.map(|name| (name.into(), buffers(pages)));
    numbers.chain(namespaces).chain(buffers).collect()
}
