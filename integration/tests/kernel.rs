//! The kernel series by itself: mostly its selftests, watched from the host.

use anyhow::{Result, ensure};
use squeezy_integration::{BareVm, BareVmSpec, Reclaim, Size, eventually};

/// What a healthy kernel never logs. OOM kills are expected, and their stacks name any function.
const COMPLAINTS: &str = "WARNING:|BUG[: ]|KASAN:|INFO:|list_.*corruption|Bad page|Oops|\
                          locking correctness validator|DEBUG_LOCKS_WARN_ON";

/// Runs selftests, which must all pass with no complaint from the kernel.
fn selftest_with(boot_memory: Size, command: &str) -> Result<BareVm> {
    let mut vm = BareVm::boot(&BareVmSpec {
        boot_memory,
        region: Size::mib(2048),
        cpus: std::env::var("SQUEEZY_TEST_CPUS").map_or(Ok(4), |cpus| cpus.parse())?,
        reclaim: Reclaim::Partitions,
    })?;
    vm.request(Size::mib(1024))?;

    let output = vm.sh(command);
    let log = vm.sh(&format!(
        "dmesg | grep -E -A 50 '{COMPLAINTS}' | head -n 150"
    ))?;
    ensure!(log.is_empty(), "the kernel complained:\n{log}\n{output:?}");
    let output = output?;
    println!("{output}");
    ensure!(
        output.contains("fail:0 xfail:0 xpass:0 skip:0"),
        "some did not run"
    );
    Ok(vm)
}

/// The same with so much boot memory that the kernel needs no more. Nothing may stay plugged.
fn selftest(command: &str) -> Result<()> {
    let mut vm = selftest_with(Size::mib(1536), command)?;
    eventually(|| {
        let (plugged, resident) = (vm.plugged()?, vm.resident()?);
        ensure!(
            plugged + resident == Size::ZERO,
            "{plugged} plugged, {resident} resident"
        );
        Ok(())
    })
}

#[test]
fn every_path_lands_in_the_right_partition() -> Result<()> {
    selftest("paths_test")
}

#[test]
fn blocks_follow_use() -> Result<()> {
    selftest("blocks_test")
}

#[test]
fn an_exit_unplugs_dead_blocks_first() -> Result<()> {
    selftest("exit_test")
}

#[test]
fn shared_memory_is_the_pods() -> Result<()> {
    selftest("shared_test")
}

#[test]
fn cache_grows_gives_way_and_ages() -> Result<()> {
    selftest("cache_test")
}

#[test]
fn kernel_memory_grows_and_goes_back() -> Result<()> {
    // KASAN's shadow takes an eighth of whatever is plugged.
    selftest_with(Size::mib(448), "kernel_test").map(drop)
}

#[test]
fn a_full_vm_kills_by_score_and_size() -> Result<()> {
    selftest("oom_test")
}

#[test]
fn a_nested_cgroup_tree_holds_no_plug_up() -> Result<()> {
    selftest("cgroup_test")
}

#[test]
fn a_watcher_hears_of_blocks_first() -> Result<()> {
    selftest("watch_test")
}

#[test]
fn sleep_loses_nothing_and_changes_no_limit() -> Result<()> {
    selftest("sleep_test")
}

#[test]
fn restored_pages_are_shared_and_stay_anonymous() -> Result<()> {
    selftest("cowfs_test")
}

#[test]
fn the_syscall_is_closed_and_extensible() -> Result<()> {
    selftest("syscall_test")
}

#[test]
fn random_stress_leaves_nothing() -> Result<()> {
    selftest("stress_test 1 && stress_test 2")
}

/// The first CPU quota patches the scheduler's code, and so does the removal of the last.
#[test]
fn code_can_be_patched_while_other_cpus_run_it() -> Result<()> {
    let mut vm = BareVm::boot(&BareVmSpec {
        // Enough for the debug kernel too.
        boot_memory: Size::mib(768),
        region: Size::mib(128),
        cpus: 2,
        reclaim: Reclaim::Partitions,
    })?;
    vm.sh("mkdir /cg && mount -t cgroup2 none /cg && mkdir /cg/a && cd /cg/a")?;
    vm.sh("echo +cpu >../cgroup.subtree_control && taskset -p 1 $$")?;
    vm.sh("taskset 2 sh -c 'dd if=/dev/zero bs=1 | dd of=/dev/null bs=1' &")?;
    let flips = "for i in $(seq 1000); do echo 50000 >cpu.max && echo max >cpu.max && echo; done";
    assert_eq!(vm.sh(&format!("{flips} | wc -l"))?, "1000");
    assert_eq!(
        vm.sh(&format!("dmesg | grep -E '{COMPLAINTS}' | head"))?,
        ""
    );
    Ok(())
}
