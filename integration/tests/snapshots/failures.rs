//! Whatever goes wrong with a snapshot, the container starts, and one line says why.

use std::fs::{self, File};
use std::os::unix::fs::{FileExt, MetadataExt};

use anyhow::{Context, Result};
use squeezy_integration::cri::api;
use squeezy_integration::{SNAPSHOT, SNAPSHOT_AT, Size, built, eventually, logs, on_host};

use crate::{STARTED, ask, is_restored, metric, pod, restored, server, start};

/// Waits for the pod's warning, which must be its only one.
fn warning(pod: &str) -> Result<String> {
    let warnings = eventually(|| {
        let log = logs::supervisor("k8s.io/default")?;
        let is_its =
            |line: &&str| line.contains("level=warn") && line.contains(&format!("pod={pod} "));
        let lines = Vec::from_iter(log.lines().filter(is_its).map(String::from));
        (!lines.is_empty()).then_some(lines).context("no warning")
    })?;
    assert_eq!(warnings.len(), 1, "{warnings:?}");
    Ok(warnings.concat())
}

#[test]
fn what_cannot_be_dumped_runs_on_unharmed() -> Result<()> {
    let cri = start()?;
    let failures = metric("squeezy_snapshot_failures_total")?;
    let cases = [
        (
            "connected",
            "httpd -p 81; sleep 999 | nc 127.0.0.1 81 &",
            "open connection",
        ),
        (
            "bound",
            "httpd -p $(ip -4 a | grep -om1 '10\\.88[0-9.]*' | head -1):81",
            "this pod alone",
        ),
        ("segment", "workload 'segment 1' </dev/null >&2", "System V"),
        (
            "member",
            "workload 'group-listen 239.1.2.3:99' >/dev/null &",
            "multicast",
        ),
        ("aliased", "echo 10.0.0.5 db >>/etc/hosts", "/etc/hosts"),
        ("linked", "touch /a; ln /a /b", "hard links"),
        (
            "traced",
            "workload 'call ptrace 0 0 0 0' pause >/dev/null &",
            "CRIU: ",
        ),
    ];
    let pods = cases
        .iter()
        .map(|case| pod(&cri, case.0))
        .collect::<Result<Vec<_>>>()?;
    let servers = pods
        .iter()
        .zip(cases)
        .map(|(pod, case)| server(pod, case.1).start());
    for (container, (name, _, cause)) in servers.collect::<Result<Vec<_>>>()?.iter().zip(cases) {
        let warning = warning(name)?;
        assert!(
            warning.contains("snapshot not taken") && warning.contains(cause),
            "{warning}"
        );
        assert_eq!(ask(container, "verify")?.trim(), "ok");
        container.sh("wget -qO- 127.0.0.1/passwd")?;
    }
    assert_eq!(metric("squeezy_snapshot_failures_total")?, failures + 7);

    let together = cri.pod("together").annotation(SNAPSHOT, "web");
    let together = together
        .namespaces(|all| all.set_pid(api::NamespaceMode::Pod))
        .run()?;
    assert!(!is_restored(server(&together, ""))?);
    assert!(warning("together")?.contains("PID namespace"));
    let misspelt = cri.pod("misspelt").annotation(SNAPSHOT_AT, "redy").run();
    assert!(misspelt.is_err_and(|error| error.to_string().contains("\"redy\", and must be")));
    assert_eq!(fs::read_dir(cri.node.path("snapshots"))?.count(), 0);
    Ok(())
}

#[test]
fn a_failed_restore_gives_a_clean_cold_start_and_a_new_snapshot() -> Result<()> {
    let cri = start()?;
    let series = "squeezy_cold_starts_total{cause=\"failed_restore\"}";
    let failed = metric(series)?;
    // This fails if any of it has been done before.
    let set_up = "mkdir /made; rm /large /opaque/shown; [ $(wc -l </etc/group) = 2 ]
        echo >>/etc/group; httpd -p 81
        [ ! -e /tmp/socket ]; workload 'unix-serve /tmp/socket' pause >/dev/null &
        until [ -e /tmp/socket ]; do sleep 0.1; done";
    let take = |name| {
        assert!(!is_restored(server(&pod(&cri, name)?, set_up))?);
        cri.node.wait_for_snapshots(1)?;
        let id = cri.node.snapshots()?[0]["id"].as_str().map(String::from);
        anyhow::Ok(cri.node.path("snapshots").join(id.context("no id")?))
    };

    let dir = take("first")?;
    assert_eq!(dir.metadata()?.mode() & 0o777, 0o700);
    File::options()
        .write(true)
        .open(dir.join("image"))?
        .write_all_at(b"damage", 20 << 20)?;
    assert!(!is_restored(server(&pod(&cri, "damaged")?, set_up))?);
    assert!(warning("damaged")?.contains("checksum"));
    assert!(cri.node.snapshots()?.is_empty());

    // CRIU fails late, when the files have been written: a sidecar has one of the ports.
    take("second")?;
    restored(server(&pod(&cri, "restored")?, set_up))?;
    let clashing = pod(&cri, "clashing")?;
    let sidecar = clashing.container("sidecar", "httpd -p 80; echo up; exec workload pause");
    sidecar.start()?.wait_for_log("up")?;
    let container = server(&clashing, set_up).start()?;
    assert!(warning("clashing")?.contains("CRIU: "));
    let (status, log) = (container.wait()?, container.log()?);
    assert!(
        log.starts_with(STARTED) && log.ends_with("Address already in use"),
        "{log}"
    );
    assert_eq!((status.exit_code, metric(series)?), (1, failed + 2));
    Ok(())
}

/// CRIU runs within the replica's limit.
#[test]
fn no_snapshot_is_taken_that_would_not_be_restored_within_its_limit() -> Result<()> {
    let cri = start()?;
    let threads = "workload 'threads 200' pause >/up & until [ -s /up ]; do sleep 0.1; done";
    let cases = [
        ("for n in $(seq 40); do sleep 999 & done", [11, 22]),
        (threads, [14, 28]),
        ("head -c 29m /dev/zero >/dev/shm/file", [30, 33]),
    ];
    for (number, (set_up, [tight, enough])) in cases.into_iter().enumerate() {
        let run = |name: &str, limit| {
            let pod = cri.pod(&format!("{name}{number}"));
            let pod = pod.annotation(SNAPSHOT, "job");
            let pod = pod.annotation(SNAPSHOT_AT, "program").run()?;
            let job = pod.container("job", &format!("{set_up}; cat /dev/checkpoint"));
            job.limit(Size::mib(limit)).output()
        };
        assert_eq!(run("a", tight)?, "cold");
        assert!(warning(&format!("a{number}"))?.contains("a restore would need"));
        assert_eq!([run("b", enough)?, run("c", enough)?], ["cold", "restored"]);
    }
    logs::ensure_no_warnings(&logs::supervisor("k8s.io/default")?, &["would need"])
}

#[test]
fn the_store_keeps_within_its_size_and_its_disk() -> Result<()> {
    let cri = start()?;
    let (node, dir) = (&cri.node, cri.node.path("snapshots"));
    node.set_config(&(node.snapshots_config() + "snapshots.max_size = '120Mi'"))?;
    let start = |name: &str, version: &str| is_restored(server(&pod(&cri, name)?, version));
    let taken =
        |name: &str| eventually(|| node.logged(&["snapshot taken", &format!("pod={name} ")]));
    let owners = || {
        anyhow::Ok(Vec::from_iter(
            node.snapshots()?.iter().map(|one| one["container"].clone()),
        ))
    };
    for name in ["a", "b"] {
        start(name, &format!(": {name}"))?;
        taken(name)?;
    }
    assert!(start("a2", ": a")?);
    start("c", ": c")?;
    taken("c")?;
    assert_eq!(owners()?, ["c/web", "a/web"]);

    let (squeezy, config) = (built("dist/bin/squeezy")?, node.path("squeezy.toml"));
    let command = format!("{squeezy:?} snapshots --config {config:?}");
    let table = on_host(&command)?;
    let id = table
        .lines()
        .find(|line| line.contains("a/web"))
        .context("not listed")?;
    on_host(&format!("{command} --remove {}", &id[..12]))?;
    assert_eq!(owners()?, ["c/web"]);
    assert!(on_host(&format!("{command} --remove {}", &id[..12])).is_err());

    on_host(&format!(
        "mount -t tmpfs -o size=40m,mode=700 tmpfs {dir:?}"
    ))?;
    assert!(!start("full", ": a")?);
    assert!(warning("full")?.contains("is too full"));
    on_host(&format!("mount -o remount,ro {dir:?}"))?;
    assert!(!start("read-only", ": a")?);
    assert!(warning("read-only")?.contains("Read-only"));
    Ok(())
}
