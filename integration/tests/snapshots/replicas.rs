//! A restored container is as any other.

use std::fs;

use anyhow::{Result, ensure};
use squeezy_integration::cri::{ContainerSpec, Pod, api, publish};
use squeezy_integration::{SNAPSHOT, Size, eventually, http, logs};

use crate::{ask, metric, pod, restored, server, start};

const HEAP: Size = Size::mib(48);

/// A server with each kind of volume, which changes its root in every way.
fn writer<'a>(pod: &'a Pod) -> Result<ContainerSpec<'a>> {
    let (settings, scratch) = (
        pod.volume("configmap", "settings")?,
        pod.volume("empty-dir", "tmp")?,
    );
    publish(&settings, 1)?;
    let set_up = "cat /settings/key >/etc/read; hostname >/scratch/first; echo shm >/dev/shm/file
        rm /large; rm -r /opaque; mkdir -m 750 /opaque; ln -s /etc/read /opaque/link
        echo more >>/etc/group; chown 7:8 /etc/group; touch -d 2001-02-03 /etc/group
        truncate -s 300M /dev/shm/sparse /sparse; echo end | tee -a /sparse >>/dev/shm/sparse
        touch /set-id; chown 7 /set-id; chmod 6755 /set-id; touch -d 2002-03-04 /opaque
        workload 'watch /settings' </dev/null >/scratch/events &
        until [ -s /scratch/events ]; do sleep 0.1; done
        exec 3>>/scratch/log 4</etc/passwd 5<>/tmp/gone; echo kept >&5; rm /tmp/gone";
    let server = server(pod, set_up).mount_read_only(&settings, "/settings");
    Ok(server.mount(&scratch, "/scratch"))
}

#[test]
fn a_replica_has_the_firsts_memory_and_files_and_all_else_of_its_own() -> Result<()> {
    let (cri, restores) = (start()?, metric("squeezy_restores_total")?);
    let pods = [pod(&cri, "one")?, pod(&cri, "two")?, pod(&cri, "three")?];
    let first = writer(&pods[0])?.start()?;
    cri.node.wait_for_snapshots(1)?;
    let [two, three] = [restored(writer(&pods[1])?)?, restored(writer(&pods[2])?)?];

    let files = "cat /etc/read /etc/group /opaque/* /scratch/first /dev/shm/file /proc/1/fd/5
        stat -c '%n %a %u %g' /opaque /opaque/* /etc/group /set-id; ls /
        stat -c %y /etc/group /opaque /scratch; stat -c '%s %b' /sparse /dev/shm/sparse; tail -c 4 /sparse
        ls -l /proc/1/fd | grep -o '[0-9]* -> /.*'; ps -o pid,comm | grep -E 'httpd|workload'
        cut -d ' ' -f 5,6 /proc/1/mountinfo | sort; cat /proc/1/cgroup /proc/1/limits";
    assert_eq!(two.sh(files)?, first.sh(files)?);
    assert_eq!(two.sh("hostname; cat /scratch/first")?, "two\none");
    for (pod, name) in pods.iter().zip(["one", "two", "three"]) {
        assert_eq!(
            http::get((pod.addresses()?[0], 80).into(), "/hostname")?,
            name
        );
    }
    publish(&pods[1].volume("configmap", "settings")?, 2)?;
    eventually(|| two.sh("grep move:..data /scratch/events"))?;
    assert_eq!(two.sh("cat /settings/key")?, "value 2");
    assert_eq!(three.sh("cat /scratch/events")?, "ok watching");
    two.sh("echo two >/scratch/first; echo two >/etc/read")?;
    assert_eq!(
        fs::read_to_string(pods[1].volume("empty-dir", "tmp")?.join("first"))?,
        "two\n"
    );
    assert_eq!(three.sh("cat /scratch/first /etc/read")?, "one\nvalue 1");

    let sharing = cri.node.container(&two.id)?;
    assert!(sharing.plugged <= Size::mib(8), "{sharing:?}");
    ask(&two, "scribble")?;
    assert!(ask(&two, "verify")?.contains("has changed"));
    assert!(cri.node.container(&two.id)?.used >= HEAP);
    let used = two
        .stats()?
        .memory
        .and_then(|memory| memory.working_set_bytes);
    assert!(used.is_some_and(|used| used.value >= HEAP.bytes()));
    for other in [&first, &three] {
        assert_eq!(ask(other, "verify")?.trim(), "ok");
    }

    two.set_limit(Size::mib(160))?;
    assert!(ask(&two, "touch 80")?.starts_with("ok"));
    two.sh("echo touch 80 >/dev/in")?;
    assert_eq!(two.wait()?.reason, "OOMKilled");
    assert_eq!(cri.node.snapshots()?[0]["uses"], 2);
    // A snapshot whose replica fails at once may be stale.
    three.sh("echo \"exec sh -c exit\\$IFS\\\\7\" >/dev/in")?;
    assert_eq!(three.wait()?.exit_code, 7);
    cri.node.wait_for_snapshots(0)?;

    assert_eq!(metric("squeezy_restores_total")?, restores + 2);
    logs::ensure_no_warnings(
        &logs::supervisor("k8s.io/default")?,
        &["OOM kill", "snapshot removed"],
    )?;
    cri.remove_all_pods()?;
    cri.node.wait_until_empty()
}

#[test]
fn a_replica_is_confined_as_the_first_is() -> Result<()> {
    let cri = start()?;
    let pods = [
        pod(&cri, "one")?,
        pod(&cri, "two")?,
        pod(&cri, "three")?,
        pod(&cri, "four")?,
    ];
    let hardened = |pod| {
        server(pod, "")
            .as_user(1000)
            .edit(|config| {
                config.command[2] = config.command[2]
                    .replace("-p 80", "-p 8080")
                    .replace("/dev/in", "/dev/shm/in");
            })
            .security(|context| {
                (context.readonly_rootfs, context.no_new_privs) = (true, true);
                context.masked_paths = vec!["/proc/keys".into(), "/proc/fs".into()];
                context.readonly_paths = vec!["/proc/sys".into()];
                context.seccomp = Some(api::SecurityProfile::default());
            })
    };
    let first = hardened(&pods[0]).start()?;
    cri.node.wait_for_snapshots(1)?;
    let replica = hardened(&pods[1]).start()?;
    let confinement = "grep -E '^(Uid|Gid|Groups|Cap|NoNewPrivs|Seccomp)' /proc/1/status
        cut -d ' ' -f 5,6 /proc/1/mountinfo | sort; cat /proc/keys /proc/1/oom_score_adj";
    assert_eq!(replica.sh(confinement)?, first.sh(confinement)?);
    replica.sh("grep 'Seccomp:.2' /proc/1/status; echo verify >/dev/shm/in")?;
    assert_eq!(replica.wait_for_log("ok")?.trim(), "ok");

    // Fence refuses this, and the restored process has made no exec that would raise it.
    let powerful = |pod| server(pod, "").add_capabilities(&["SYS_TIME"]);
    powerful(&pods[2]).start()?;
    cri.node.wait_for_snapshots(2)?;
    let replica = restored(powerful(&pods[3]))?;
    assert_eq!(ask(&replica, "call settimeofday 0 zeros")?, "ok EPERM");
    Ok(())
}

#[test]
fn a_snapshot_outlives_its_vm_and_clocks_go_on() -> Result<()> {
    let cri = start()?;
    let config = cri.node.snapshots_config() + "vm.idle_seconds = 0";
    cri.node.set_config(&config)?;
    let uptime = |answer: String| {
        let numbers = Vec::from_iter(answer.split(' ').skip(1).flat_map(str::parse::<u64>));
        (numbers[0], numbers[0] - numbers[1])
    };
    let old = pod(&cri, "one")?;
    // The first VM is older at the snapshot than the second will be at the restore.
    old.container("wait", "sleep 8").output()?;
    let with_secret = |pod| {
        server(pod, "").edit(|config| {
            config.command[2] =
                config.command[2].replace("'touch-all 48'", "touch-wiped-on-fork clock");
        })
    };
    let first = with_secret(&old).start()?;
    cri.node.wait_for_snapshots(1)?;
    let before = uptime(first.log()?.lines().last().unwrap_or_default().into());
    assert_eq!(ask(&first, "verify")?.trim(), "ok");
    cri.remove_all_pods()?;
    cri.node.wait_until_gone()?;

    let new = pod(&cri, "two")?;
    let replica = with_secret(&new).start()?;
    let after = uptime(ask(&replica, "clock")?);
    assert!(
        after.0 > before.0 && after.1 > before.1,
        "{before:?} {after:?}"
    );
    assert!(uptime(replica.sh("workload clock </dev/null")?).1 >= after.1);
    // Generators of random numbers count on such memory being empty in a copy of the process.
    assert!(ask(&replica, "verify")?.contains("has changed"));
    ask(&replica, "refill")?;
    assert!(ask(&replica, "verify-in-child")?.contains("has changed"));
    Ok(())
}

#[test]
fn replicas_sleep_and_their_shared_heap_goes_too() -> Result<()> {
    let cri = start()?;
    let node = &cri.node;
    node.set_config(&(node.sleep_config(4)? + &node.snapshots_config()))?;
    let pods = ["one", "two", "three"].map(|name| cri.pod(name).annotation(SNAPSHOT, "web").run());
    let pods = pods.into_iter().collect::<Result<Vec<_>>>()?;
    let first = server(&pods[0], "").start()?;
    node.wait_for_snapshots(1)?;
    first.stop()?;
    let replicas = [
        restored(server(&pods[1], ""))?,
        restored(server(&pods[2], ""))?,
    ];
    eventually(|| {
        for replica in &replicas {
            let it = node.container(&replica.id)?;
            ensure!(it.is_asleep && it.on_disk >= HEAP, "{it:?}");
        }
        let vm = node.vm()?;
        ensure!(vm.partitions_resident < HEAP, "{vm:?}");
        Ok(())
    })?;
    for replica in &replicas {
        assert_eq!(ask(replica, "verify")?.trim(), "ok");
    }
    Ok(())
}
