//! A part stops answering for a while. Only the calls that need it may wait, and no pod may end.

use std::fs::File;
use std::os::fd::AsRawFd;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use containerd_client::tonic::{Code, Status};
use nix::sys::signal::Signal;
use rustix::mount::{MountFlags, mount};
use squeezy_integration::{Node, Session, Size, eventually, host, on_host};

const SANDBOX: &str = "io.kubernetes.cri.sandbox-id";

/// The neighbour answers, and a whole container's life takes place beside it.
fn others_go_on(node: &Node, neighbour: &mut Session) -> Result<()> {
    neighbour.ask("verify")?;
    assert_eq!(node.exec("neighbour", "echo here")?.success()?, "here");
    node.tasks()?.set_limit("neighbour", Size::mib(64))?;
    assert_eq!(node.run("new").sh("echo here")?.success()?, "here");
    Ok(())
}

/// Waits until the VM has, or no longer has, a container.
fn wait_for(node: &Node, id: &str, is_there: bool) -> Result<()> {
    eventually(|| {
        ensure!(node.vm()?.containers.iter().any(|c| c.id == id) == is_there);
        Ok(())
    })
}

/// Waits until a timer of this length, set in a process before this call, has fired.
fn outwait_timer(pid: u32, period: Duration) -> Result<()> {
    let sleeps = || {
        let sum = "awk '/^voluntary_ctxt_switches/ { sum += $2 } END { print sum }'";
        anyhow::Ok(on_host(&format!("{sum} /proc/{pid}/task/*/status"))?.parse::<u64>()?)
    };
    std::thread::sleep(period);
    // A starved process is late. One that has woken and slept again has run what was due.
    let before = sleeps()?;
    eventually(|| {
        ensure!(sleeps()? >= before + 4, "{pid} has not run");
        Ok(())
    })
}

#[test]
fn a_stopped_supervisor_fails_the_calls_and_not_the_pod() -> Result<()> {
    let timeout = Duration::from_secs(60);
    let node = Node::with_config(&format!("vm.timeout_seconds = {}", timeout.as_secs()))?;
    let mut workload = node.run("a").limit(Size::mib(32)).workload_with_data()?;
    node.run("late").create(&["true"])?;
    for id in ["pauses", "execs"] {
        node.run(id).limit(Size::mib(32)).detach(&[])?;
    }
    let vm = node.vm()?;
    // The supervisor sends a heartbeat every 10 s. With the VMM stopped, that stays unanswered until
    // the supervisor has stopped too.
    host::suspend(vm.vmm_pid)?;
    outwait_timer(vm.supervisor_pid, Duration::from_secs(10))?;
    host::suspend(vm.supervisor_pid)?;
    let stopped = Instant::now();
    host::signal(vm.vmm_pid, Signal::SIGCONT)?;

    let others = [
        node.command(&["task", "pause", "pauses"]),
        node.exec_command("execs", &["sleep", "1001"]),
    ]
    .map(Session::start);
    let errors = std::thread::scope(|scope| {
        let create = scope.spawn(|| node.tasks()?.create("late", &node.path("log")));
        let update = node.tasks()?.set_limit("a", Size::mib(512));
        anyhow::Ok([update.unwrap_err(), create.join().unwrap().unwrap_err()])
    })?;
    for call in ["call=Pause", "call=Start"] {
        eventually(|| node.logged(&[call, "did not answer"]))?;
    }
    for error in errors {
        let status = error.downcast::<Status>()?;
        assert_eq!(status.code(), Code::DeadlineExceeded, "{status}");
    }
    // The calls have taken so long to fail that the heartbeat is overdue by the clock.
    assert!(stopped.elapsed() > timeout);
    host::signal(vm.supervisor_pid, Signal::SIGCONT)?;
    for other in others {
        let said = other?.line()?;
        assert!(said.contains("deadline exceeded"), "{said}");
    }

    workload.ask("verify")?;
    // The supervisor now carries out the calls that timed out. The client can undo the pause, and
    // the shims undo the exec, the create and the update.
    node.ctr(&["task", "resume", "pauses"])?;
    node.exec("pauses", "true")?.success()?;
    eventually(|| node.exec("execs", "! ps | grep 'sleep 100[1]'")?.success())?;
    eventually(|| {
        let now = node.vm()?;
        ensure!((now.pods, now.granted) == (3, vm.granted), "{now:?}");
        Ok(())
    })?;
    assert_eq!(node.container("a")?.limit, Some(Size::mib(32)));
    node.tasks()?.set_limit("a", Size::mib(512))?;
    workload.ask("touch 64")?;
    assert_eq!(workload.finish()?, 0);
    ["pauses", "execs"]
        .iter()
        .try_for_each(|id| node.remove(id))?;
    node.wait_until_empty()
}

#[test]
fn a_stopped_vmm_fails_a_create_and_then_serves_the_next() -> Result<()> {
    let node = Node::with_config("vm.timeout_seconds = 300")?;
    let mut neighbour = node.run("neighbour").workload_with_data()?;
    let mut pause = node.run("pod").annotation(SANDBOX, "pod").workload()?;
    let vmm = node.vm()?.vmm_pid;
    host::signal(vmm, Signal::SIGSTOP)?;
    // It joins a pod that is there already, so the first thing that it waits for is its grant.
    let member = node.run("member").annotation(SANDBOX, "pod");
    let mut member = Session::start(member.flags(&["--rm"]).command(&["true"]))?;
    eventually(|| node.logged(&["container=member", "QEMU did not answer"]))?;
    host::signal(vmm, Signal::SIGCONT)?;
    assert!(member.line()?.contains("deadline exceeded"));
    others_go_on(&node, &mut neighbour)?;
    pause.ask("ping").map(drop)
}

#[test]
fn a_stuck_file_server_holds_up_only_the_containers_that_use_it() -> Result<()> {
    let node = Node::start()?;
    let mut neighbour = node.run("neighbour").workload_with_data()?;
    let leaves = node.run("leaves").flags(&node.volume("old", "rw")?);
    leaves.detach(&[])?;
    let mut servers = host::squeezy_processes();
    servers.retain(|(_, command)| command.contains("/volumes "));
    assert_eq!(servers.len(), 2);
    servers
        .iter()
        .try_for_each(|(pid, _)| host::suspend(*pid))?;
    // The guest trusts what it has cached of a volume for a second, by its own clock.
    node.exec("neighbour", "sleep 1.5")?.success()?;
    let requests = || {
        let script = "cat $(dirname $(grep -l volumes /sys/fs/virtiofs/*/tag))/requests";
        anyhow::Ok(node.exec("neighbour", script)?.success()?.parse::<u64>()?)
    };
    let before = requests()?;

    // The agent waits for the server to mount this volume, and the supervisor to drop the other.
    let arrives = node.run("arrives").flags(&node.volume("new", "rw")?);
    let mut arrives = Session::start(arrives.flags(&["--rm"]).command(&["echo", "up"]))?;
    wait_for(&node, "arrives", true)?;
    eventually(|| {
        ensure!(
            requests()? > before,
            "the guest has asked the server nothing"
        );
        Ok(())
    })?;
    let mut removal = Session::start(node.command(&["task", "delete", "--force", "leaves"]))?;
    wait_for(&node, "leaves", false)?;
    others_go_on(&node, &mut neighbour)?;
    assert!(arrives.is_running()? && removal.is_running()?);

    (servers.iter()).try_for_each(|(pid, _)| host::signal(*pid, Signal::SIGCONT))?;
    assert_eq!((arrives.line()?.as_str(), arrives.wait()?), ("up", 0));
    assert_eq!((removal.wait()?, neighbour.finish()?), (0, 0));
    node.wait_until_empty()
}

#[test]
fn a_dead_file_system_on_the_host_holds_up_only_the_container_that_asks_for_it() -> Result<()> {
    let node = Node::start()?;
    let mut neighbour = node.run("neighbour").workload_with_data()?;
    let volume = node.volume("dead", "rw")?;
    // Nobody serves this, so each access waits until the descriptor is closed.
    let fuse = File::options().read(true).write(true).open("/dev/fuse")?;
    let fd = fuse.as_raw_fd();
    let options = std::ffi::CString::new(format!("fd={fd},rootmode=40000,user_id=0,group_id=0"))?;
    let (target, flags) = (node.path("dead"), MountFlags::empty());
    mount("dead", target, "fuse", flags, &*options)?;

    let asks = node.run("asks").flags(&volume).flags(&["--rm"]);
    let mut asks = Session::start(asks.command(&["true"]))?;
    eventually(|| on_host("ps -eL -o state=,args= | grep '^D.*shim-squeezy.* asks'"))
        .context("its shim never touched it")?;
    others_go_on(&node, &mut neighbour)?;
    assert!(asks.is_running()?);

    drop(fuse);
    let said = asks.line()?;
    assert!(said.contains("share ") && said.contains("/dead"), "{said}");
    assert_eq!(neighbour.finish()?, 0);
    node.wait_until_empty()
}
