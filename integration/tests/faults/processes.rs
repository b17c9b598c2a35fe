//! A shim or the supervisor is killed.

use std::fs;
use std::io::{Read, Write};
use std::process::{Command, Stdio};

use anyhow::{Result, ensure};
use nix::sys::signal::Signal;
use squeezy_integration::host::{self, PodNetwork};
use squeezy_integration::{Node, Session, Size, TIMEOUT, eventually, http, logs, on_host};

const SERVE: &str = "echo page >/tmp/index.html; exec httpd -f -h /tmp";

fn vm_links(node: &Node) -> Result<String> {
    on_host(&format!(
        "nsenter -n/proc/{}/ns/net ip -o link | wc -l",
        node.vm()?.vmm_pid
    ))
}

#[test]
fn a_killed_shim_takes_only_its_pod() -> Result<()> {
    let node = Node::start()?;
    let mut neighbour = node.run("neighbour").workload_with_data()?;
    let (network, links, exports) = (PodNetwork::new(1)?, vm_links(&node)?, host::exports());
    let victim = node
        .run("victim")
        .flags(&network.flags())
        .flags(&node.volume("v", "rw")?);
    victim.kept_workload()?.ask("touch 64")?;
    let mut events = Session::start(node.command(&["events"]))?;
    // `ctr events` has subscribed once it prints an event.
    eventually(|| {
        node.ctr(&["container", "label", "victim", "a=b"])?;
        events.line_within(std::time::Duration::from_millis(200))
    })?;
    host::signal(node.tasks()?.shim("victim")?, Signal::SIGKILL)?;
    let mut event = String::new();
    while !event.contains("/tasks/exit") {
        event = events.line()?;
    }
    assert!(event.contains(r#""exit_status":137"#), "{event}");
    eventually(|| {
        let vm = node.vm()?;
        ensure!(vm.pods == 1 && vm.plugged < Size::mib(16), "{vm:?}");
        ensure!(vm_links(&node)? == links && host::exports() == exports);
        network.run("ip link show | grep -c ^[0-9].*UP | grep -x 2")
    })?;
    node.logged(&["level=warn", "lost its shim", "pod=victim"])?;
    node.remove("victim")?;
    neighbour.ask("verify")?;
    assert_eq!(neighbour.finish()?, 0);
    node.wait_until_empty()
}

#[test]
fn a_new_supervisor_takes_over_containers_and_networks() -> Result<()> {
    let node = Node::start()?;
    let mut workload = node.run("a").limit(Size::mib(128)).workload()?;
    workload.ask("touch 64")?;
    let (network, links) = (PodNetwork::new(1)?, vm_links(&node)?);
    node.run("web")
        .flags(&network.flags())
        .limit(Size::mib(32))
        .detach(&["sh", "-c", SERVE])?;
    eventually(|| http::get(network.address(80), "/"))?;
    let granted = node.vm()?.granted;

    let load = http::Answers::default();
    let request = |_| load.count(http::get(network.address(80), "/"));
    let answers = http::under_load(request, || {
        for signal in [Signal::SIGKILL, Signal::SIGTERM, Signal::SIGKILL] {
            load.wait_for(1)?;
            node.kill_supervisor(signal)?;
        }
        load.wait_for(1)
    })?;
    assert!(answers.iter().all(|answer| answer == "page"));
    assert!(node.vm()?.granted <= granted);
    workload.ask("verify")?;
    // As containerd does for a port-forward.
    assert_eq!(
        network.run("curl --silent --noproxy '*' http://127.0.0.1")?,
        "page"
    );
    assert_eq!(node.run("new").sh("echo joined")?.success()?, "joined");

    assert_eq!(workload.finish()?, 0);
    node.remove("web")?;
    node.wait_until_empty()?;
    assert_eq!(vm_links(&node)?, links);
    Ok(())
}

#[test]
fn no_byte_is_lost_with_a_supervisor() -> Result<()> {
    let node = Node::start()?;
    node.run("a").detach(&[])?;
    let input: String = (0..1_000_000).map(|n| format!("{n}\n")).collect();
    let mut echo = Command::new("timeout");
    let exec = node.exec_command("a", &["head", "-c", &input.len().to_string()]);
    echo.arg(TIMEOUT.as_secs().to_string());
    echo.arg(exec.get_program()).args(exec.get_args());
    let mut echo = echo.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn()?;
    let (mut stdin, mut stdout) = (echo.stdin.take().unwrap(), echo.stdout.take().unwrap());
    let sent = input.clone();
    let writer = std::thread::spawn(move || stdin.write_all(sent.as_bytes()));

    let (mut output, mut part) = (Vec::new(), vec![0; input.len() / 12]);
    for _ in 0..6 {
        let vm = node.vm()?;
        stdout.read_exact(&mut part)?;
        host::signal(vm.supervisor_pid, Signal::SIGKILL)?;
        // Some has come back and some has yet to be sent, so the kill was in mid-transfer.
        assert!(!writer.is_finished());
        output.extend(&part);
        node.wait_for_successor(&vm)?;
    }
    stdout.read_to_end(&mut output)?;
    writer.join().unwrap()?;
    assert!(output == input.as_bytes(), "{} bytes", output.len());
    assert!(echo.wait()?.success());
    Ok(())
}

#[test]
fn what_happens_with_no_supervisor_is_reconciled() -> Result<()> {
    let node = Node::start()?;
    let script =
        "echo up; until [ -e /gate/1 ]; do sleep .1; done; echo late; touch /gate/2; exit 9";
    let run = node
        .run("ends")
        .flags(&node.volume("gate", "rw")?)
        .flags(&["--rm"]);
    let mut ends = Session::start(run.command(&["sh", "-c", script]))?;
    assert_eq!(ends.line()?, "up");
    node.run("orphan").kept_workload()?.ask("touch 32")?;

    // While its shim is stopped, nobody replaces the supervisor.
    let (shim, orphan) = (node.tasks()?.shim("ends")?, node.tasks()?.shim("orphan")?);
    let supervisor = node.vm()?.supervisor_pid;
    host::signal(shim, Signal::SIGSTOP)?;
    host::signal(orphan, Signal::SIGSTOP)?;
    host::signal(supervisor, Signal::SIGKILL)?;
    fs::write(node.path("gate/1"), "")?;
    eventually(|| Ok(node.path("gate/2").metadata()?))?;
    host::signal(orphan, Signal::SIGKILL)?;
    host::signal(shim, Signal::SIGCONT)?;

    assert_eq!((ends.line()?.as_str(), ends.wait()?), ("late", 9));
    node.remove("orphan")?;
    node.wait_until_empty()
}

#[test]
fn an_empty_vms_supervisor_is_replaced_when_any_vm_starts() -> Result<()> {
    let node = Node::start()?;
    node.run("a").sh("true")?.success()?;
    node.wait_until_empty()?;
    let old = node.vm()?;
    host::signal(old.supervisor_pid, Signal::SIGKILL)?;
    let other = node
        .run("b")
        .annotation("io.containerd.squeezy.pool", "other");
    other.sh("true")?.success()?;
    assert!(node.vms()?.iter().any(|vm| vm.vmm_pid == old.vmm_pid));
    Ok(())
}

#[test]
fn a_supervisor_killed_during_a_boot_costs_the_pod_nothing() -> Result<()> {
    let node = Node::with_config("vm.idle_seconds = 0")?;
    for sign in [" supervisor", "qemu-system"] {
        let mut client = Session::start(node.run("a").flags(&["--rm"]).command(&["echo", "up"]))?;
        let find = |part: &str| {
            host::squeezy_processes()
                .into_iter()
                .find(|(_, c)| c.contains(part))
        };
        let (supervisor, _) = eventually(|| {
            find(sign)
                .and(find(" supervisor"))
                .ok_or(anyhow::anyhow!("no {sign}"))
        })?;
        host::signal(supervisor, Signal::SIGKILL)?;
        assert_eq!((client.line()?.as_str(), client.wait()?), ("up", 0));
        node.wait_until_gone()?;
    }
    Ok(())
}

#[test]
fn a_new_supervisor_avoids_a_channel_that_only_the_guest_still_has() -> Result<()> {
    let node = Node::start()?;
    let network = PodNetwork::new(1)?;
    node.run("old").flags(&network.flags()).detach(&[])?;
    let end = network.run("ip -o link | grep -o 'lo-vm[0-9]*'")?;
    network.run(&format!("ip link delete {end}"))?;
    drop(network);
    node.kill_supervisor(Signal::SIGKILL)?;
    node.kill_supervisor(Signal::SIGKILL)?;

    let network = PodNetwork::new(2)?;
    let new = node.run("new").flags(&network.flags());
    new.sh("ping -c 1 10.79.2.1")?.success()?;
    node.remove("old")?;
    node.wait_until_empty()
}

/// A shim may connect again while the old supervisor is still closing its sockets.
#[test]
fn no_pod_is_lost_with_any_of_many_supervisors() -> Result<()> {
    let node = Node::start()?;
    let mut workloads = [
        node.run("a").workload_with_data()?,
        node.run("b").workload_with_data()?,
    ];
    for _ in 0..100 {
        node.kill_supervisor(Signal::SIGKILL)?;
        // A shim gives up on supervisors that all die before it has heard from the agent.
        (workloads.iter_mut()).try_for_each(|workload| workload.ask("verify").map(drop))?;
    }
    for (workload, id) in workloads.iter_mut().zip(["a", "b"]) {
        node.tasks()?.set_limit(id, Size::mib(64))?;
        assert_eq!(workload.finish()?, 0);
    }
    logs::ensure_no_warnings(&logs::supervisor("default")?, &[])?;
    node.wait_until_empty()
}
