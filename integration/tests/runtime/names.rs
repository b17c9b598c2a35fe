//! A resolver that is set up as Docker's is. `tests/host` has Docker itself.

use std::process::Command;

use anyhow::Result;
use nix::sys::signal::Signal;
use squeezy_integration::host::PodNetwork;
use squeezy_integration::{Node, Session, built, eventually, on_host};

/// Starts the workload on the host, in the namespace at this path, as a DNS server.
fn server(namespace: &str, at: &str, source: &str) -> Result<Session> {
    let mut command = Command::new("nsenter");
    command.arg(format!("-n{namespace}"));
    command.arg(built("guest/squeezy-workload")?);
    let mut server = Session::start(command)?;
    server.ask(&format!("dns-serve {at} {source}"))?;
    Ok(server)
}

fn redirect(network: &PodNetwork, iptables: &str) -> Result<()> {
    let rule = |rule: &str| network.run(&format!("{iptables} -t nat {rule}"));
    rule("-N DOCKER_OUTPUT")?;
    rule("-I OUTPUT -d 127.0.0.11 -j DOCKER_OUTPUT")?;
    for protocol in ["udp", "tcp"] {
        let to = "DNAT --to-destination 127.0.0.11:40000";
        rule(&format!(
            "-I DOCKER_OUTPUT -d 127.0.0.11 -p {protocol} --dport 53 -j {to}"
        ))?;
    }
    Ok(())
}

fn answers(workload: &mut Session, server: &str) -> Result<[String; 2]> {
    let mut ask = |how| workload.ask(&format!("dns {how} {server}:53 a.test"));
    Ok([ask("udp")?, ask("tcp")?])
}

#[test]
fn queries_reach_it_and_its_own_get_their_answers() -> Result<()> {
    let node = Node::start()?;
    let outside = ["192.0.2.1", "192.0.2.2"];
    for (iptables, upstream) in [
        ("iptables-nft", "10.79.1.1"),
        ("iptables-legacy", "[fd79::1]"),
    ] {
        let network = PodNetwork::new(1)?;
        on_host("ip address add fd79::1/64 dev pod1 nodad")?;
        network.run("ip address add fd79::2/64 dev eth0 nodad")?;
        network.run("ip link set lo up")?;
        redirect(&network, iptables)?;
        let at = format!("{upstream}:53");
        let _servers = [
            server("/proc/self/ns/net", &at, outside[0])?,
            server("/run/netns/pod1", "127.0.0.11:40000", &at)?,
        ];
        let mut workload = node.run("a").flags(&network.flags()).workload()?;
        workload.ask("dns-serve 0.0.0.0:53 192.0.2.8")?;
        assert_eq!(answers(&mut workload, "127.0.0.11")?, outside);
        assert_eq!(answers(&mut workload, upstream)?, outside);
        let own = answers(&mut workload, "127.0.0.1")?;
        assert_eq!(own, ["192.0.2.8", "192.0.2.9"]);

        node.kill_supervisor(Signal::SIGKILL)?;
        assert_eq!(answers(&mut workload, "127.0.0.11")?, outside);
        assert_eq!(workload.finish()?, 0);
        node.wait_until_empty()?;

        // The resolver's rules excuse no other.
        network.run(&format!("{iptables} -t nat -A OUTPUT -p tcp -j REDIRECT"))?;
        let refused = node.run("b").flags(&network.flags()).sh("true")?;
        assert!(refused.stderr.contains("a firewall rule"), "{refused:?}");
        node.wait_until_empty()?;
    }
    Ok(())
}

#[test]
fn a_running_container_gains_and_loses_interfaces() -> Result<()> {
    let node = Node::start()?;
    node.run("a").detach(&[])?;
    let pid = node.tasks()?.get("a")?.pid;
    let run = |script: &str| eventually(|| node.exec("a", script)?.success());
    for n in [1, 2] {
        on_host(&format!(
            "ip link add late{n} type veth peer name eth{n} netns {pid}
             ip address add 10.77.{n}.1/24 dev late{n}; ip link set late{n} up
             nsenter -t {pid} -n sh -c 'ip address add 10.77.{n}.2/24 dev eth{n}; ip link set eth{n} up'"
        ))?;
        run(&format!("ping -c 1 10.77.{n}.1 && ping -c 1 10.77.1.1"))?;
    }
    on_host("ip link delete late1")?;
    run("! ip link show eth1 && ping -c 1 10.77.2.1")?;
    on_host(&format!(
        "nsenter -t {pid} -n ip route add default via 10.77.2.1"
    ))?;
    run("ip route | grep 'default via 10.77.2.1'")?;
    node.remove("a")?;
    node.wait_until_empty()
}
