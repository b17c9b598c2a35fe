//! Squeezy as a user meets it: through `ctr` and containerd's API.

mod clients;
mod confinement;
mod failures;
mod files;
mod hardening;
mod hooks;
mod limits;
mod machine;
mod names;
mod offered;
mod pools;
mod reclaim;
mod snapshots;
mod streams;
mod sysctls;
mod tasks;
mod users;

/// The number after `key` in a guest's file such as `/proc/vmstat`.
fn counter(node: &squeezy_integration::Node, id: &str, file: &str, key: &str) -> u64 {
    let script = format!("awk '$1 == \"{key}\" {{ print $2 }}' {file}");
    node.exec(id, &script)
        .unwrap()
        .success()
        .unwrap()
        .parse()
        .unwrap()
}
