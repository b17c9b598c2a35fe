//! Firewall rules in a pod: its own work, and one that the host adds later ends the pod.

use anyhow::Result;
use squeezy_integration::cri::{Container, Cri, Pod};
use squeezy_integration::{eventually, http};

use crate::IDLE;

/// Sends what arrives to the port 15006, and what anybody but the proxy's user sends to 15001.
const MESH: &str = "-t nat -N MESH_OUT
    -t nat -A PREROUTING -p tcp -m multiport ! --dports 15020,15090 -j REDIRECT --to-ports 15006
    -t nat -A OUTPUT -p tcp -m comment --comment mesh -j MESH_OUT
    -t nat -A MESH_OUT -m owner --uid-owner 1337 -j RETURN
    -t nat -A MESH_OUT -p tcp -j REDIRECT --to-ports 15001
    -t raw -A OUTPUT -p udp --dport 53 -j CT --zone 1
    -t mangle -A OUTPUT -m connmark --mark 1337 -j CONNMARK --restore-mark
    -t mangle -A PREROUTING -p udp -j TPROXY --tproxy-mark 1337 --on-port 15006
    -A INPUT -m conntrack --ctstate INVALID -j DROP";

const PORTS: [u16; 3] = [8080, 15001, 15006];

const MESH_FOR_NFT: &str = "nft 'table inet mesh {
    chain in { type nat hook prerouting priority -100; tcp dport != { 15020, 15090 } redirect to 15006; }
    chain out { type nat hook output priority -100; meta skuid 1337 return; meta l4proto tcp redirect to 15001; }
}'";

/// Answers with each port's number, as the proxy's user.
pub fn proxy<'a>(pod: &'a Pod, user: i64, ports: &[u16]) -> Result<Container<'a>> {
    let ports = String::from_iter(ports.iter().map(|port| format!(" {port}")));
    let script = format!(
        "for port in{ports}; do
             mkdir /tmp/$port; echo $port >/tmp/$port/port; httpd -p $port -h /tmp/$port
         done; echo ready; {IDLE}"
    );
    let proxy = pod.container("proxy", &script).as_user(user).start()?;
    proxy.wait_for_log("ready")?;
    Ok(proxy)
}

fn init(pod: &Pod, name: &str, script: &str) -> Result<String> {
    let script = format!("set -e; mkdir -p /run; {script}");
    let init = pod.container(name, &script).with_host_programs();
    init.add_capabilities(&["NET_ADMIN", "NET_RAW"]).output()
}

#[test]
fn a_meshs_rules_hold_in_their_pod_and_in_no_other() -> Result<()> {
    let cri = Cri::start()?;
    let plain = cri.pod("plain").run()?;
    let neighbour = proxy(&plain, 1337, &PORTS)?;
    let iptables = |kind: &str| {
        format!(
            "for program in iptables ip6tables; do
                 echo '{MESH}' | while read -r rule; do $program-{kind} $rule; done
             done"
        )
    };
    for (name, rules) in [
        ("legacy", iptables("legacy")),
        ("compat", iptables("nft")),
        ("nft", MESH_FOR_NFT.into()),
    ] {
        let pod = cri.pod(name).run()?;
        init(&pod, "init", &rules)?;
        let (proxy, app) = (
            proxy(&pod, 1337, &PORTS)?,
            pod.container("app", IDLE).start()?,
        );
        for (own, other) in pod.addresses()?.into_iter().zip(plain.addresses()?) {
            let from_host = |ip| eventually(|| http::get((ip, 8080).into(), "/port"));
            assert_eq!([from_host(own)?, from_host(other)?], ["15006", "8080"]);
            let fetch = format!(
                "wget -qO- http://{}/port",
                std::net::SocketAddr::new(other, 8080)
            );
            assert_eq!(
                [app.sh(&fetch)?, proxy.sh(&fetch)?],
                ["15001", "8080"],
                "{name}"
            );
        }

        let drop_all = "nft 'table netdev closed {
            chain in { type filter hook ingress device eth0 priority 0; policy drop; }
        }'; iptables-legacy -P OUTPUT DROP";
        init(&pod, "drop", drop_all)?;
        assert_eq!(
            http::get((plain.addresses()?[0], 8080).into(), "/port")?,
            "8080"
        );
        assert_eq!(neighbour.sh("wget -qO- localhost:8080/port")?, "8080");
    }
    let list =
        "nft list ruleset; cat /proc/net/ip_tables_names; iptables-legacy -S | grep -v ACCEPT || :";
    assert_eq!(init(&plain, "list", list)?, "");
    Ok(())
}

#[test]
fn a_rule_that_the_host_adds_later_ends_its_pod_alone() -> Result<()> {
    let cri = Cri::start()?;
    let pods = [cri.pod("enrolled").run()?, cri.pod("neighbour").run()?];
    let enrolled = pods[0].container("app", IDLE).start()?;
    let neighbour = pods[1].container("app", IDLE).start()?;
    let ip = pods[0].addresses()?[0];
    crate::on_host(&format!(
        "for net in /run/netns/*; do
             if nsenter -n$net ip address | grep -qF ' {ip}/'; then
                 nsenter -n$net iptables -t nat -A OUTPUT -p tcp -j REDIRECT --to-ports 15001
             fi
         done"
    ))?;
    assert_eq!(enrolled.wait()?.exit_code, 137);
    enrolled.wait_for_log(r#"the host has put in the network namespace of "enrolled""#)?;
    assert_eq!(neighbour.sh("echo here")?, "here");
    cri.remove_all_pods()?;
    cri.node.wait_until_empty()
}
