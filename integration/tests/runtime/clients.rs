//! What nerdctl and ctr do with a task's pids.

use std::fs;
use std::process::Command;

use anyhow::{Result, ensure};
use nix::sys::signal::Signal;
use serde_json::json;
use squeezy_integration::host::{self, PodNetwork};
use squeezy_integration::{Node, Output, eventually, on_host};

#[test]
fn ctr_run_with_cni_gets_its_interface() -> Result<()> {
    let node = Node::start()?;
    let ipam = json!({"type": "host-local", "subnet": "10.78.0.0/24", "dataDir": node.path("ips")});
    let network = json!({"cniVersion": "1.0.0", "name": "n", "type": "ptp", "ipam": ipam});
    let script = "ip -o -4 address show eth0; ping -c 1 10.78.0.1";
    let run = node.run("a").flags(&["--rm", "--cni"]);
    let run = run.command(&["sh", "-c", script]);

    // ctr's paths for CNI are fixed.
    let prepare = "mkdir $0/upper $0/work
        mount -t overlay -o lowerdir=/etc,upperdir=$0/upper,workdir=$0/work overlay /etc
        mount --mkdir -t tmpfs tmpfs /etc/cni/net.d; cat >/etc/cni/net.d/n.conf
        mount -t tmpfs tmpfs /opt; mkdir /opt/cni; ln -s /usr/lib/cni /opt/cni/bin
        exec \"$@\"";
    let mut ctr = Command::new("unshare");
    ctr.args(["--mount", "sh", "-ec", prepare])
        .arg(node.path(""));
    ctr.arg(run.get_program()).args(run.get_args());
    let seen = Output::of(&ctr, network.to_string().as_bytes())?.success()?;
    assert!(seen.contains("10.78.0.2/24"), "{seen}");
    node.wait_until_empty()
}

#[test]
fn nothing_can_be_read_or_written_through_the_tasks_root() -> Result<()> {
    let node = Node::start()?;
    node.run("a").detach(&[])?;
    let root = format!("/proc/{}/root", node.tasks()?.get("a")?.pid);
    // The link itself is there, so what follows does not fail for want of a process.
    fs::symlink_metadata(&root)?;
    let inside = format!("{root}{}", node.path("new").display());
    assert!(fs::read_dir(&root).is_err());
    assert!(fs::read(format!("{root}/etc/passwd")).is_err());
    assert!(fs::read(format!("{root}/../../etc/passwd")).is_err());
    assert!(fs::write(inside, "").is_err() && !node.path("new").exists());
    Ok(())
}

#[test]
fn the_hosts_ps_shows_the_containers_processes() -> Result<()> {
    let node = Node::start()?;
    let script = "su user -c 'exec sleep 1001' & exec sleep 1002";
    node.run("a").detach(&["sh", "-c", script])?;
    eventually(|| {
        let listed = node.ctr(&["task", "ps", "a"])?;
        let pids: Vec<_> = (listed
            .lines()
            .skip(1)
            .filter_map(|line| line.split(' ').next()))
        .collect();
        let shown = on_host(&format!(
            "echo $(ps -o uid=,args= -q {} | sort -n)",
            pids.join(",")
        ))?;
        // Both run as nobody, whatever the guest says.
        ensure!(shown == "65534 sleep 1001 65534 sleep 1002", "{shown}");
        Ok(())
    })?;
    node.ctr(&["task", "delete", "--force", "a"])?;
    eventually(|| on_host("! ps -e -o args | grep '^sleep 100'"))?;
    node.wait_until_empty()
}

#[test]
fn another_containers_network_is_refused_whatever_its_runtime() -> Result<()> {
    let node = Node::start()?;
    for (id, on_runc) in [("ours", false), ("runcs", true)] {
        node.run(id).on_runc(on_runc).detach(&[])?;
        let network = format!("network:/proc/{}/ns/net", node.tasks()?.get(id)?.pid);
        let output = node.run("b").flags(&["--with-ns", &network]).sh("true")?;
        assert!(output.stderr.contains("only its own pod's"), "{output:?}");
        node.remove(id)?;
    }
    Ok(())
}

#[test]
fn a_network_that_a_plain_process_holds_can_be_joined_by_its_pid() -> Result<()> {
    let (node, network) = (Node::start()?, PodNetwork::new(1)?);
    let holder = network.run("sh -c 'sleep 180 >/dev/null 2>&1 & echo $!'")?;
    let flags = ["--with-ns", &format!("network:/proc/{holder}/ns/net")];
    let joiner = node.run("a").flags(&flags);
    joiner.sh("ping -c 1 10.79.1.1")?.success()?;
    on_host(&format!("kill {holder}")).map(drop)
}

#[test]
fn a_runc_container_that_joins_a_task_gets_nothing_of_the_hosts() -> Result<()> {
    let node = Node::start()?;
    node.run("a").detach(&[])?;
    let pid = node.tasks()?.get("a")?.pid;
    for kind in ["ipc", "uts"] {
        let of = |pid: &str| fs::read_link(format!("/proc/{pid}/ns/{kind}"));
        assert_ne!(of(&pid.to_string())?, of("self")?);
    }
    let flags = [
        "--with-ns",
        &format!("pid:/proc/{pid}/ns/pid"),
        "--cap-add",
        "CAP_SYS_PTRACE",
    ];
    let script =
        "cat /proc/[0-9]*/comm; exec 2>/dev/null; ls /proc/1/fd; ls /proc/1/root/.. /proc/1/cwd/..
                  chmod 755 /proc/1/exe 2>&1 | grep -o Read-only";
    let seen = node.run("b").on_runc(true).flags(&flags).sh(script)?;
    assert_eq!(seen.success()?, "squeezy-task\nsh\n0\n1\n2\nRead-only");

    // As on runc, killing the pid ends the container.
    host::signal(pid, Signal::SIGKILL)?;
    assert_eq!(node.tasks()?.wait("a")?, 137);
    node.remove("a")?;
    node.wait_until_empty()
}

/// Until the VM has taken an interface over, anyone's packets reach the namespace on the host.
#[test]
fn only_a_connection_to_localhost_is_relayed_to_the_pods_loopback() -> Result<()> {
    let (node, network) = (Node::start()?, PodNetwork::new(1)?);
    let script = "echo inner >/tmp/index.html; httpd -f -p 127.0.0.1:80 -h /tmp";
    let run = node.run("a").flags(&network.flags());
    run.detach(&["sh", "-c", script])?;
    let get = |host: &str| network.run(&format!("busybox wget -qO- http://{host}"));
    assert_eq!(eventually(|| get("127.0.0.1"))?, "inner");
    let error = get(&network.address(80).to_string()).unwrap_err();
    assert!(error.to_string().contains("refused"), "{error}");
    Ok(())
}
