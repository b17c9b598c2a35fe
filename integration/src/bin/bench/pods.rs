//! What one more idle pod costs the host.

use std::time::Duration;

use anyhow::Result;
use squeezy_integration::cri::Cri;
use squeezy_integration::{Size, host};

const PODS: u64 = 20;
/// Lets the guest report the pages that the starts have freed.
const QUIET: Duration = Duration::from_secs(10);

/// The anonymous memory and page tables of all but containerd and this program, and the VM's RAM.
fn spent(cri: &Cri) -> Result<Size> {
    std::thread::sleep(QUIET);
    let mut total = Size::ZERO;
    for (pid, command) in host::processes() {
        let is_ours = pid.unsigned_abs() == std::process::id() || command.contains("--config");
        let status = std::fs::read_to_string(format!("/proc/{pid}/status"))?;
        for line in status.lines().filter(|_| !is_ours) {
            if let ["RssAnon:" | "VmPTE:", kib, _] = line.split_whitespace().collect::<Vec<_>>()[..]
            {
                total = total + Size::new(kib.parse::<u64>()? << 10);
            }
        }
    }
    let vms = cri.node.vms()?.into_iter();
    Ok(total
        + vms
            .map(|vm| vm.partitions_resident + vm.shared_resident)
            .sum())
}

/// The first few pods pay for the VM and for what they share.
fn per_pod(handler: &'static str) -> Result<(Size, Size)> {
    let cri = Cri::start()?;
    let start = |index: u64| {
        let pod = cri.pod(&format!("pod{index}")).on(handler).run()?;
        let idle = pod.container("idle", "exec workload pause");
        idle.limit(Size::mib(2048)).start().map(drop)
    };
    (0..3).try_for_each(start)?;
    let before = spent(&cri)?;
    (3..3 + PODS).try_for_each(start)?;
    let each = Size::new((spent(&cri)? - before).bytes() / PODS);
    Ok((each, before - each - each - each))
}

pub fn run() -> Result<()> {
    println!("\nAn idle pod with a limit of 2 GiB, as the mean of {PODS}:");
    let (ours, vm) = per_pod("squeezy")?;
    println!("  Squeezy   {ours}, and {vm} once for its VM");
    println!("  runc      {}", per_pod("runc")?.0);
    Ok(())
}
