//! What the guest's kernel holds, by kind, while the witness keeps the image in use.

use anyhow::Result;

use crate::Node;

/// Prints sizes in KiB.
const SCRIPT: &str = r#"
    awk '$1 == "memory" { printf "cgroups=%d", $3 }' /proc/cgroups
    awk -F '[: ]+' '/^(Percpu|SUnreclaim|SReclaimable|VmallocUsed|SwapTotal):/ {
        printf " %s=%d", $1, $2 }' /proc/meminfo
    awk '$1 == "nr_memmap_pages" { printf " memmap=%d", $2 * 4 }' /proc/vmstat
"#;

/// The count of memory cgroups includes those that have been removed, and that a page still pins.
pub fn describe(node: &Node, witness: &str) -> Result<String> {
    node.exec(witness, SCRIPT)?.success()
}
