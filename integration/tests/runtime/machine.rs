//! The VM's hardware and its clock.

use std::fs;
use std::time::UNIX_EPOCH;

use anyhow::{Context, Result, ensure};
use squeezy_integration::packages::Mounts;
use squeezy_integration::{Node, Session, Size, built, eventually, on_host};

/// Returns, in milliseconds, a lower and an upper bound on how far the guest's clock is ahead of the
/// host's, and the time of the boot by the guest's clock. Only a step changes the last.
fn read_clock(workload: &mut Session) -> Result<(i128, i128, i128)> {
    let host = || anyhow::Ok(i128::try_from(UNIX_EPOCH.elapsed()?.as_millis())?);
    let (before, answer, after) = (host()?, workload.ask("clock")?, host()?);
    let (now, booted) = answer.split_once(' ').context("no two numbers")?;
    let now: i128 = now.parse()?;
    Ok((now - after, now - before, booted.parse()?))
}

#[test]
fn the_clock_follows_the_hosts_and_steps_only_when_it_is_far_off() -> Result<()> {
    let node = Node::with_config("security.privileged_pools = ['default']")?;
    let run = node.run("a").flags(&["--cap-add", "CAP_SYS_TIME"]);
    let mut workload = run.workload()?;
    for (shift, is_stepped) in [(900, false), (-60_000, true), (60_000, true)] {
        // This is read first, since the correction may come right after the shift.
        let booted = read_clock(&mut workload)?.2 + shift;
        workload.ask(&format!("shift-clock {shift}"))?;
        let moved = eventually(|| {
            let (least, most, since) = read_clock(&mut workload)?;
            ensure!(least > -200 && most < 200, "{least} to {most} ms ahead");
            Ok(since - booted)
        })?;
        assert_eq!(moved.abs() > 200, is_stepped, "{moved}");
    }
    Ok(())
}

#[test]
fn the_guest_has_a_source_of_entropy() -> Result<()> {
    let node = Node::start()?;
    let script = "cat /sys/class/misc/hw_random/rng_current";
    assert_eq!(node.run("a").sh(script)?.success()?, "virtio_rng.0");
    Ok(())
}

#[test]
fn with_five_levels_of_page_tables_memory_goes_back() -> Result<()> {
    let config = "vm.accelerator = 'emulation'";
    let node = Node::with_vmm_arguments("word=${word/la57=off/la57=on}", config)?;
    let script = "grep -m 1 'address sizes' /proc/cpuinfo; grep -ow -m 1 la57 /proc/cpuinfo";
    let seen = node.run("probe").sh(script)?.success()?;
    assert!(seen.ends_with("57 bits virtual\nla57"), "{seen}");
    let mut workload = node.run("a").limit(Size::mib(256)).kept_workload()?;
    for command in ["touch 32", "touch-huge 32", "fork", "verify"] {
        workload.ask(command)?;
    }
    assert!(node.container("a")?.plugged >= Size::mib(64));
    node.kill("a")?;
    node.unplugged("a").map(drop)
}

#[test]
fn qemu_is_found_where_rhel_has_it() -> Result<()> {
    let node = Node::start()?;
    let _usr = Mounts::for_dpkg(&node)?;
    let qemu = on_host("command -v qemu-system-x86_64")?;
    fs::copy(&qemu, "/usr/libexec/qemu-kvm")?;
    fs::remove_file(qemu)?;
    node.run("a").sh("true")?.success()?;
    let pid = node.vm()?.vmm_pid;
    on_host(&format!("[ /proc/{pid}/exe -ef /usr/libexec/qemu-kvm ]"))?;
    on_host(&format!("{:?} stop --all", built("dist/bin/squeezy")?)).map(drop)
}
