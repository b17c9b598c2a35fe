//! Puts the workload under a VM's cap with each cgroup driver. Tests run this under systemd.

use std::io::Write;
use std::os::unix::process::CommandExt;
use std::process::{Command, Stdio};

use anyhow::{Result, ensure};
use squeezy_host::config::CgroupDriver as Driver;
use squeezy_supervisor::Cgroup;

fn survives(cgroup: &Cgroup, mib: u64) -> Result<bool> {
    let mut entrance = cgroup.entrance()?;
    let mut workload = Command::new("/bin/workload");
    workload.arg(format!("touch {mib}"));
    workload.stdin(Stdio::null()).stdout(Stdio::null());
    // SAFETY: the closure only calls `write`, which is safe after a fork.
    unsafe { workload.pre_exec(move || entrance.write_all(b"0")) };
    Ok(workload.status()?.success())
}

fn main() -> Result<()> {
    ensure!(Driver::detect() == Driver::Systemd);
    for driver in [Driver::Cgroupfs, Driver::Systemd] {
        let cgroup = Cgroup::of_vm("capped", driver);
        cgroup.create(32 << 20)?;
        ensure!(survives(&cgroup, 16)? && cgroup.oom_kills()? == 0);
        ensure!(!survives(&cgroup, 48)? && cgroup.oom_kills()? == 1);
        cgroup.set_limit(64 << 20)?;
        // A reload makes systemd write again all that it owns.
        ensure!(
            Command::new("/usr/bin/systemctl")
                .arg("daemon-reload")
                .status()?
                .success()
        );
        ensure!(cgroup.limit()? == 64 << 20 && survives(&cgroup, 48)?);
        ensure!(cgroup.pinned()? < 1 << 20);
        cgroup.remove()?;
        ensure!(!cgroup.path().exists());
        println!("{}", cgroup.path().display());
    }
    Ok(())
}
