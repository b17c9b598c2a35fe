//! Puts the workload under a VM's cap with each cgroup driver. Tests run this under systemd.

use std::io::Write;
use std::os::unix::process::CommandExt;
use std::process::{Command, Stdio};

use anyhow::{Result, ensure};
use squeezy_cgroup::{Driver, VmCgroup};
use squeezy_util::Size;

fn survives(cgroup: &VmCgroup, mib: u64) -> Result<bool> {
    let mut entrances = cgroup.entrances()?;
    let mut workload = Command::new("/bin/workload");
    workload.arg(format!("touch {mib}"));
    workload.stdin(Stdio::null()).stdout(Stdio::null());
    // SAFETY: the closure only calls `write`, which is safe after a fork.
    unsafe {
        workload.pre_exec(move || {
            entrances
                .iter_mut()
                .try_for_each(|file| file.write_all(b"0"))
        })
    };
    Ok(workload.status()?.success())
}

fn main() -> Result<()> {
    ensure!(Driver::detect() == Driver::Systemd);
    for driver in [Driver::Cgroupfs, Driver::Systemd] {
        let cgroup = VmCgroup::new("capped", None, driver);
        cgroup.create(Size::mib(32))?;
        ensure!(survives(&cgroup, 16)? && cgroup.oom_kills()? == 0);
        ensure!(!survives(&cgroup, 48)? && cgroup.oom_kills()? == 1);
        cgroup.set_limit(Size::mib(64))?;
        // A reload makes systemd write again all that it owns.
        ensure!(
            Command::new("/usr/bin/systemctl")
                .arg("daemon-reload")
                .status()?
                .success()
        );
        ensure!(cgroup.memory()?.limit == Some(Size::mib(64)) && survives(&cgroup, 48)?);
        ensure!(cgroup.memory()?.anonymous < Size::mib(1));
        cgroup.remove()?;
        ensure!(!cgroup.exists());
        println!("{}", cgroup.dir()?.display());
    }
    Ok(())
}
