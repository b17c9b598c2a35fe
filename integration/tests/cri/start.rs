//! The work that a pod's start takes, in counts that hold on any machine.

use std::fs;

use anyhow::{Context, Result};
use procfs::process::all_processes;
use squeezy_integration::cri::api::{Int64Value, NamespaceMode, SecurityProfile};
use squeezy_integration::cri::{Container, Cri, Stream, publish};
use squeezy_integration::host;

use crate::IDLE;

const MOST_ROUND_TRIPS: u64 = 6;
/// For the pause container and one more: six processes, a thread for each Start, and the scratch
/// disk's.
const MOST_GUEST_TASKS: u64 = 9;

/// How many processes and threads the guest has made since its boot.
fn guest_tasks(witness: &mut Stream) -> Result<u64> {
    witness.send(
        0,
        b"while read -r key count; do [ $key != processes ] || echo $count; done </proc/stat\n",
    )?;
    Ok(witness.expect(1, "\n")?.trim().parse()?)
}

#[test]
fn a_start_takes_few_round_trips_and_processes() -> Result<()> {
    let cri = Cri::start()?;
    let first = cri.pod("witness").run()?;
    let mut witness = first
        .container("shell", IDLE)
        .start()?
        .exec("exec sh", false)?;
    let mut start = |number| {
        let before = guest_tasks(&mut witness)?;
        let pod = cri.pod(&format!("pod{number}")).run()?;
        let token = pod.volume("projected", "token")?;
        publish(&token, 1)?;
        pod.container("app", IDLE)
            .mount_read_only(&token, "/token")
            .start()?;
        // A stand-in and a payer for each container.
        let shim = pod.shim()?;
        let stats = all_processes()?
            .flatten()
            .flat_map(|process| process.stat());
        assert_eq!(stats.filter(|stat| stat.ppid == shim).count(), 4);
        anyhow::Ok(guest_tasks(&mut witness)? - before)
    };
    // The kernel and the agent add to their pools of threads now and then.
    let tasks = (0..6).map(&mut start).collect::<Result<Vec<_>>>()?;
    assert!(
        tasks.iter().any(|count| *count <= MOST_GUEST_TASKS),
        "{tasks:?}"
    );

    let dir = host::vm_dirs().pop().context("no VM")?;
    let log = fs::read_to_string(dir.join("supervisor.log"))?;
    let counts = log
        .split_whitespace()
        .filter_map(|word| word.strip_prefix("round_trips="));
    let counts = counts.map(str::parse).collect::<Result<Vec<u64>, _>>()?;
    assert_eq!(counts.len(), 2 * (1 + tasks.len()));
    assert!(
        counts
            .iter()
            .all(|count| (1..=MOST_ROUND_TRIPS).contains(count)),
        "{counts:?}"
    );
    Ok(())
}

fn mount_points(container: &Container, pid: &str) -> Result<String> {
    container.sh(&format!("echo $(cut -d ' ' -f 5 /proc/{pid}/mountinfo)"))
}

#[test]
fn a_pause_container_has_only_its_image_and_dev() -> Result<()> {
    let cri = Cri::start()?;
    let pod = cri
        .pod("shared")
        .namespaces(|options| options.set_pid(NamespaceMode::Pod));
    // The usual pause image has a user, to whom containerd gives a supplementary group.
    let pod = pod.security(|context| {
        context.run_as_user = Some(Int64Value { value: 65535 });
        context.supplemental_groups = vec![65535];
        context.seccomp = Some(SecurityProfile::default());
    });
    let pod = pod.edit(|config| {
        let sysctls = &mut config.linux.get_or_insert_default().sysctls;
        sysctls.insert("kernel.msgmax".into(), "4321".into());
    });
    let pod = pod.run()?;
    let app = pod.container("app", IDLE).as_user(65535).start()?;
    assert_eq!(app.sh("cat /proc/sys/kernel/msgmax")?, "4321");
    assert_eq!(mount_points(&app, "1")?, "/ /dev");
    assert!(mount_points(&app, "self")?.contains(" /proc "));
    assert!(
        app.sh("head -n 1 /proc/1/mounts")?
            .starts_with("overlay / overlay ro,")
    );
    Ok(())
}
