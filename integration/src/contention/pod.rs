//! What a pod can do to the others of its VM.

use std::fs;
use std::net::TcpStream;
use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result, ensure};
use nix::sched::{CloneFlags, setns};

use super::{IDLE, Scene, Undo};
use crate::cri::{Container, Pod};
use crate::{Output, eventually, host, on_host, together};

/// As systemd or Docker in a pod would.
pub fn move_between_cpusets(scene: &Scene) -> Result<()> {
    let script = "set -e; mkdir /m; mount -t cgroup2 none /m; cd /m; mkdir 0 1
        echo 1 >0/cgroup.procs; echo +cpuset >cgroup.subtree_control
        echo 0 >0/cpuset.cpus; echo 1 >1/cpuset.cpus
        workload 'touch-huge 400' verify </dev/null &
        while echo $! >0/cgroup.procs && echo $! >1/cgroup.procs; do :; done 2>/dev/null
        wait $!";
    let pod = scene.pod()?;
    let mover = pod
        .container("app", script)
        .add_capabilities(&["SYS_ADMIN"]);
    let mover = mover.start()?;
    scene.probe_both()?;
    let (code, log) = (mover.wait()?.exit_code, mover.log()?);
    ensure!(code == 0 && log.matches("ok").count() == 2, "{code}: {log}");
    pod.remove()
}

fn descriptors(pid: impl std::fmt::Display) -> Result<usize> {
    Ok(fs::read_dir(format!("/proc/{pid}/fd"))?.count())
}

/// Each child keeps its exec's output open. The last also keeps input that it never reads.
pub fn leave_children(scene: &Scene) -> Result<()> {
    let pod = scene.pod()?;
    let (app, shim) = (pod.container("app", IDLE).start()?, pod.shim()?);
    let exec = |id: &str, script: &str, input: &[u8]| {
        let exec = [
            "--namespace=k8s.io",
            "task",
            "exec",
            "--exec-id",
            id,
            &app.id,
        ];
        let mut exec: Command = scene.cri.node.command(&exec);
        Output::of(exec.args(["sh", "-c", script]), input)?.success()
    };
    exec("first", "true", b"")?;
    let before = descriptors(shim)?;

    together(&["a", "b", "c"], |id| exec(id, "sleep 9999 &", b""))?;
    exec(
        "d",
        "exec 3<&0; head -c 1; sleep 9999 & sleep 2",
        &[b'x'; 4 << 20],
    )?;
    scene.probe_both()?;
    eventually(|| {
        let now = descriptors(shim)?;
        ensure!(
            now <= before,
            "the shim had {before} descriptors, and has {now}"
        );
        Ok(())
    })?;
    ensure!(app.sh("pidof sleep | wc -w")? == "4");
    pod.remove()
}

/// The agent writes to a pipe whose lock a splice has, which needs no capability.
pub fn hold_pipes(scene: &Scene) -> Result<()> {
    let pod = scene.pod()?;
    let app = pod.container("app", IDLE).start()?;
    let mut holder = app.exec("echo started >&2; exec workload hold-pipes", false)?;
    holder.expect(2, "started")?;
    // The first byte has the splice take the lock.
    for _ in 0..5 {
        holder.send(0, b"x")?;
        scene.probe_both()?;
    }
    // The container's first process, and the holder with both of its threads.
    ensure!(app.sh("ps -T -o args | grep -c '^workload'")? == "3");
    pod.remove()
}

pub fn leave_a_job(scene: &Scene) -> Result<()> {
    let pod = scene.pod()?;
    let app = pod.container("app", IDLE).start()?;
    let mut shell = app.exec("exec sh", true)?;
    shell.send(0, b"sleep 9999 &\necho $((6 * 7)); exit 3\n")?;
    shell.expect(1, "42")?;
    shell.expect(3, r#""reason":"ExitCode","message":"3""#)?;
    pod.remove()
}

/// Dials the pod's loopback on the host, as containerd does for a port-forward.
fn dial(scene: &Scene, pod: &Pod, port: u16, count: usize) -> Result<Vec<TcpStream>> {
    let tasks = scene
        .cri
        .node
        .ctr(&["--namespace=k8s.io", "task", "list"])?;
    let task = tasks.lines().find_map(|line| line.strip_prefix(&pod.id));
    let pid = task.and_then(|rest| rest.split_whitespace().next());
    let namespace = Path::new("/proc")
        .join(pid.context("no task")?)
        .join("ns/net");
    // This is for a thread of its own, which stays in the namespace.
    let mut dialed = together(&[namespace], |namespace| {
        setns(fs::File::open(namespace)?, CloneFlags::CLONE_NEWNET)?;
        (0..count)
            .map(|_| Ok(TcpStream::connect(("127.0.0.1", port))?))
            .collect()
    })?;
    Ok(dialed.remove(0))
}

pub fn flood_port_forwards(scene: &Scene) -> Result<()> {
    let pods = [scene.pod()?, scene.pod()?, scene.pod()?];
    let servers = pods.iter().map(|pod| {
        let server = pod.container("app", "exec workload 'never-accept 80' pause");
        let server = server.start()?;
        server.wait_for_log("ok").map(|_| server)
    });
    let servers = servers.collect::<Result<Vec<Container>>>()?;
    let _clients = together(&pods, |pod| dial(scene, pod, 80, 256))?;

    // The guest is dialing for more of them than the port lets wait unacknowledged.
    eventually(|| {
        let count = |server: &Container| {
            let count = server.sh("awk '$4 == \"02\"' /proc/net/tcp | wc -l")?;
            Ok(count.parse::<usize>()?)
        };
        let dials: usize = together(&servers, count)?.iter().sum();
        ensure!(dials > 300, "only {dials} dials are under way");
        Ok(())
    })?;
    scene.probe_both()?;
    pods.into_iter().try_for_each(Pod::remove)
}

pub fn write_while_frozen(scene: &Scene) -> Result<()> {
    let (pod, dir) = (scene.pod()?, scene.volume.join("writers"));
    fs::create_dir_all(&dir)?;
    let app = pod.container("app", IDLE).mount(&dir, "/v").start()?;
    let mut writers = app.exec(
        "exec workload 'many create /v 40' 'writers /v 40' ping",
        false,
    )?;
    for _ in 0..3 {
        writers.expect(1, "ok")?;
    }

    let fsfreeze = |how| format!("fsfreeze --{how} {:?}", scene.volume);
    let frozen = Undo::after(fsfreeze("freeze"), fsfreeze("unfreeze"))?;
    writers.send(0, b"let-write\n")?;
    let servers = host::squeezy_processes().into_iter();
    let servers = servers.filter(|(_, command)| command.contains("--share=volumes"));
    let servers = Vec::from_iter(servers.map(|(pid, _)| pid.to_string())).join(",");
    eventually(|| {
        on_host(&format!(
            "[ $(ps -L -o state= -p {servers} | grep -c D) -ge 30 ]"
        ))
    })?;
    scene.probe_both()?;

    drop(frozen);
    eventually(|| on_host(&format!("[ $(cat {dir:?}/* | tr -cd x | wc -c) = 40 ]")))?;
    pod.remove()?;
    Ok(fs::remove_dir_all(dir)?)
}
