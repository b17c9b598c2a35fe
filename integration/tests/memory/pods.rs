//! The limit of a pod as a whole.

use anyhow::Result;
use squeezy_integration::cri::{ContainerSpec, Cri, Pod};
use squeezy_integration::{Size, on_host};

use crate::KILLED;

/// As the kubelet makes one whose containers' limits come to `limit`, with the RuntimeClass's overhead.
fn limited<'a>(cri: &'a Cri, name: &str, limit: Size) -> Result<Pod<'a>> {
    cri.pod(name).limit(limit + Size::mib(8))?.run()
}

/// The same from a kubelet that makes no cgroups for pods.
fn declared<'a>(cri: &'a Cri, name: &str, limit: Size) -> Result<Pod<'a>> {
    let pod = cri.pod(name).in_cgroup("").edit(|config| {
        let linux = config.linux.get_or_insert_default();
        linux
            .resources
            .get_or_insert_default()
            .memory_limit_in_bytes = limit.bytes().cast_signed();
    });
    pod.run()
}

fn burstable(container: ContainerSpec, limit: Size) -> ContainerSpec {
    container
        .limit(limit)
        .resources(|resources| resources.oom_score_adj = 990)
}

#[test]
fn what_each_restart_leaves_is_stopped_by_it() -> Result<()> {
    let (cri, limit) = (Cri::start()?, Size::mib(48));
    let other = limited(&cri, "neighbour", limit)?;
    let witness = other.container("witness", "exec workload 'touch 32' pause");
    let witness = burstable(witness, limit).start()?;
    for (name, command) in [
        ("files", "write /dev/shm/$RANDOM 20"),
        ("segments", "segment 20"),
        ("inodes", "empty-files $dir 20000"),
    ] {
        let pod = match name {
            "segments" => declared(&cri, name, limit)?,
            _ => limited(&cri, name, limit)?,
        };
        let script = format!("dir=$(mktemp -d -p /dev/shm); exec workload \"{command}\"");
        let mut attempts = 0..;
        let last = loop {
            let attempt = attempts.next().filter(|attempt| *attempt < 6);
            let app = pod.container("app", &script).edit(|config| {
                config.metadata.get_or_insert_default().attempt = attempt.expect("no limit");
            });
            let app = burstable(app, limit).start()?;
            if app.wait()?.exit_code != 0 {
                break app;
            }
        };
        let status = last.status()?;
        assert_eq!((status.exit_code, &*status.reason), (KILLED, "OOMKilled"));
        assert!(attempts.next() > Some(2), "{name} was stopped too soon");
        last.wait_for_log("the pod is at its limit of 56 MiB")?;
        assert_eq!(witness.sh("echo here")?, "here");
    }
    Ok(())
}

#[test]
fn with_no_cgroup_it_follows_its_containers_limits() -> Result<()> {
    let cri = Cri::start()?;
    let pod = declared(&cri, "pod", Size::mib(32))?;
    let app = pod.container("app", "exec workload pause");
    let app = burstable(app, Size::mib(32)).start()?;
    app.set_limit(Size::mib(160))?;
    app.sh("workload 'touch 128' </dev/null")?;
    pod.container("unlimited", "exec workload 'touch 256'")
        .output()?;
    assert_eq!(app.sh("echo here")?, "here");
    Ok(())
}

#[test]
fn config_maps_are_cache_and_may_be_larger_than_its_limit() -> Result<()> {
    let cri = Cri::start()?;
    let pod = limited(&cri, "small", Size::mib(32))?;
    let mut app = burstable(
        pod.container("app", "cat /maps/*/file | wc -c"),
        Size::mib(32),
    );
    for number in 0..3 {
        let volume = pod.volume("configmap", &number.to_string())?;
        on_host(&format!("truncate -s 40M {volume:?}/file"))?;
        app = app.mount_read_only(&volume, &format!("/maps/{number}"));
    }
    assert_eq!(app.output()?, (120 << 20).to_string());
    Ok(())
}
