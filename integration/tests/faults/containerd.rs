//! containerd is killed, at each step of a container's life.

use std::fs;
use std::time::Instant;

use anyhow::{Result, ensure};
use containerd_client::types::v1::Status;
use nix::sys::signal::Signal;
use squeezy_integration::cri::Cri;
use squeezy_integration::{Node, Session, TIMEOUT, eventually, host, on_host};

/// A script that prints a line, waits for the file `/gate/1`, prints another, and exits with 9.
const GATED: &str =
    "echo early; until [ -e /gate/1 ]; do sleep .1; done; echo late; touch /gate/2; exit 9";

fn open_gate(node: &Node) -> Result<()> {
    fs::write(node.path("gate/1"), "")?;
    eventually(|| Ok(fs::remove_file(node.path("gate/2"))?))
}

fn has_a_shim(id: &str) -> bool {
    let processes = host::squeezy_processes();
    (processes.iter()).any(|(_, command)| command.contains(&format!("-id {id} ")))
}

#[test]
fn between_any_two_steps_nothing_is_lost() -> Result<()> {
    let node = Node::start()?;
    let status = |expected| {
        node.restart(|| Ok(()))?;
        let status = node.tasks()?.get("a")?.status();
        ensure!(status == expected, "{status:?}");
        Ok(())
    };
    node.run("a")
        .flags(&node.volume("gate", "rw")?)
        .create(&["sh", "-c", GATED])?;
    node.tasks()?.create("a", &node.path("log"))?;
    status(Status::Created)?;
    node.tasks()?.start("a")?;
    status(Status::Running)?;
    node.ctr(&["task", "pause", "a"])?;
    status(Status::Paused)?;
    node.ctr(&["task", "resume", "a"])?;

    let mut exec =
        Session::start(node.exec_command("a", &["sh", "-c", "echo up; exec sleep 1001"]))?;
    assert_eq!(exec.line()?, "up");
    status(Status::Running)?;
    eventually(|| {
        node.exec("a", "ps -o args | grep -x 'sleep 1001'")?
            .success()
    })?;

    if node.keeps_stopped_tasks()? {
        node.restart(|| open_gate(&node))?;
        assert_eq!(node.tasks()?.wait("a")?, 9);
        status(Status::Stopped)?;
    } else {
        open_gate(&node)?;
        assert_eq!(node.tasks()?.wait("a")?, 9);
    }
    node.remove("a")?;
    assert_eq!(fs::read_to_string(node.path("log"))?, "early\nlate\n");
    node.wait_until_empty()
}

#[test]
fn in_the_middle_of_a_step_nothing_is_left() -> Result<()> {
    let node = Node::start()?;
    node.run("neighbour").detach(&[])?;
    // Each of these lines is logged in the middle of a call, or just before the next one.
    let events = [
        "pod joined",
        "container created",
        "container started",
        "container exited",
        "container removed",
    ];
    let has_happened = |step: usize, id: &str| match step {
        0 => node.ctr(&["container", "info", id]).is_ok(),
        1 => has_a_shim(id),
        _ => (node.logged(&[events[step - 2], &format!("pod={id}")])).is_ok(),
    };
    let ids = Vec::from_iter((0..2 + events.len()).map(|step| format!("c{step}")));
    for (step, id) in ids.iter().enumerate() {
        let _client = Session::start(node.run(id).flags(&["--rm"]).command(&["true"]))?;
        // With no pause, since the step is soon over.
        let deadline = Instant::now() + TIMEOUT;
        while !has_happened(step, id) {
            ensure!(Instant::now() < deadline, "step {step} never came");
        }
        node.restart(|| Ok(()))?;
    }
    ids.iter().try_for_each(|id| node.remove(id))?;
    assert_eq!(node.tasks()?.get("neighbour")?.status(), Status::Running);
    node.remove("neighbour")?;
    node.wait_until_empty()
}

#[test]
fn a_create_that_outlasts_the_restart_can_be_deleted() -> Result<()> {
    let node = Node::start()?;
    node.run("neighbour").detach(&[])?;
    let supervisor = node.vm()?.supervisor_pid;
    host::signal(supervisor, Signal::SIGSTOP)?;
    let _client = Session::start(node.run("slow").command(&["true"]))?;
    // The Create has begun once its connection waits in the supervisor's queue.
    eventually(|| on_host("ss -xlH | awk '/supervisor.sock/ && $3 > 0' | grep ."))?;
    node.restart(|| Ok(()))?;
    let meanwhile = node.tasks()?.get("slow");
    let timeouts = || node.log().matches("get state for slow").count();
    let before = timeouts();
    std::thread::scope(|scope| {
        let removal = scope.spawn(|| node.remove("slow"));
        // The removal begins by asking for the task's state, which times out too.
        eventually(|| {
            ensure!(timeouts() > before);
            Ok(())
        })?;
        host::signal(supervisor, Signal::SIGCONT)?;
        removal.join().unwrap()
    })?;
    // A client that heard "not found" would drop the container, and leave its task for ever.
    assert_eq!(meanwhile?.status(), Status::Unknown);
    node.remove("neighbour")?;
    node.wait_until_empty()
}

#[test]
fn a_pods_log_resumes_and_its_exit_code_arrives() -> Result<()> {
    let cri = Cri::start()?;
    let pod = cri.pod("pod").run()?;
    let gate = cri.node.path("gate");
    fs::create_dir(&gate)?;
    let ends = pod.container("ends", GATED).mount(&gate, "/gate").start()?;
    let script = "until [ -e /gate/1 ]; do sleep .1; done; echo meanwhile; exec sleep 999";
    let stays = pod
        .container("stays", script)
        .mount(&gate, "/gate")
        .start()?;
    ends.wait_for_log("early")?;
    cri.node.restart(|| open_gate(&cri.node))?;
    assert_eq!(ends.wait()?.exit_code, 9);
    stays.wait_for_log("meanwhile")?;
    stays.sh("echo afterwards >/proc/1/fd/1")?;
    stays.wait_for_log("afterwards")?;
    cri.remove_all_pods()?;
    cri.node.wait_until_empty()
}

#[test]
fn a_shim_that_starts_after_containerd_has_died_exits() -> Result<()> {
    let node = Node::start()?;
    let shim = squeezy_integration::built("dist/bin/containerd-shim-squeezy-v2")?;
    // Nobody reads the log's pipe, and nobody listens at the address.
    on_host(&format!(
        "cd {:?}; mkfifo log
         TTRPC_ADDRESS=$PWD/gone timeout 60 {shim:?} -namespace default -id a -address $PWD/gone start",
        node.path("")
    ))?;
    node.wait_until_gone()
}
