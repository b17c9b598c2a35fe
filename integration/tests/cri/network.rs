//! Each pod has its own interface, and its traffic goes through the host.

use std::net::{IpAddr, SocketAddr, UdpSocket};

use anyhow::{Result, ensure};
use squeezy_integration::cri::setup::{BRIDGE, GATEWAY, MTU};
use squeezy_integration::cri::{Container, Cri, Pod, api};
use squeezy_integration::host::PodNetwork;
use squeezy_integration::{Node, Size, eventually, http};

use crate::{IDLE, on_host};

/// Serves the pod's name at `/name`, and 16 MiB at `/large`.
fn serve<'a>(pod: &'a Pod, address: &str) -> Result<Container<'a>> {
    let script = format!("hostname >/name; httpd -p {address} && echo ready; {IDLE}");
    let server = pod.container("server", &script).limit(Size::mib(64));
    let server = server.start()?;
    server.wait_for_log("ready")?;
    Ok(server)
}

fn get(ip: IpAddr, port: u16, path: &str) -> Result<String> {
    http::get((ip, port).into(), path)
}

fn wget(ip: IpAddr, path: &str) -> String {
    format!("wget -qO- http://{}{path}", SocketAddr::new(ip, 80))
}

#[test]
fn a_pod_sees_what_cni_set_up() -> Result<()> {
    let cri = Cri::start()?;
    let describe = |handler| -> Result<String> {
        let pod = cri.pod(handler).on(handler).run()?;
        let script = "ls /sys/class/net; cat /sys/class/net/eth0/mtu; ip route; ip -6 route | sort; \
                      ip -o address | grep -v fe80 | awk '{ print $2, $4 }'";
        let [v4, v6] = pod.addresses()?.map(|ip| ip.to_string());
        let text = pod.container("app", script).output()?;
        Ok(text.replace(&v4, "V4").replace(&v6, "V6"))
    };
    let ours = describe("squeezy")?;
    for part in [&MTU.to_string(), "V4/16", "V6/64", "10.99.0.0/24 via"] {
        assert!(ours.contains(part), "{part}: {ours}");
    }
    assert_eq!(ours, describe("runc")?);
    Ok(())
}

#[test]
fn pods_and_the_host_all_reach_each_other() -> Result<()> {
    let cri = Cri::start()?;
    let published = cri.pod("a").edit(|config| {
        config.port_mappings.push(api::PortMapping {
            container_port: 80,
            host_port: 8080,
            ..Default::default()
        });
    });
    let names = ["a", "same-vm", "other-vm", "runc"];
    let pods = [
        published.run()?,
        cri.pod(names[1]).run()?,
        cri.pod(names[2]).in_namespace("other").run()?,
        cri.pod(names[3]).on("runc").run()?,
    ];
    let servers = pods.iter().map(|pod| serve(pod, "80"));
    let servers = servers.collect::<Result<Vec<_>>>()?;

    for (pod, name) in pods.iter().zip(names) {
        for ip in pod.addresses()? {
            // The bridge's own IPv6 address takes a moment to be usable.
            assert_eq!(eventually(|| get(ip, 80, "/name"))?, name);
            for client in &servers {
                assert_eq!(client.sh(&wget(ip, "/name"))?, name);
            }
        }
    }
    assert_eq!(servers[1].sh("wget -qO- localhost/name")?, "same-vm");
    assert_eq!(get(GATEWAY.parse()?, 8080, "/name")?, "a");

    let [v4, v6] = pods[0].addresses()?;
    assert_eq!(get(v4, 80, "/large")?.len(), 16 << 20);
    servers[1].sh(&format!("{} | cmp - /large", wget(v6, "/large")))?;
    servers[1].sh(&format!("ping -c 1 -s {} {v4}", MTU - 28))?;
    Ok(())
}

#[test]
fn the_hosts_firewall_stands_between_two_pods_of_one_vm() -> Result<()> {
    let cri = Cri::start()?;
    let (client, server) = (cri.pod("client").run()?, cri.pod("server").run()?);
    serve(&server, "80")?;
    let (from, to) = (client.addresses()?[0], server.addresses()?[0]);
    let client = client.container("app", IDLE).start()?;
    let fetch = wget(to, "/name");
    assert_eq!(client.sh(&fetch)?, "server");

    on_host("echo 1 >/proc/sys/net/bridge/bridge-nf-call-iptables")?;
    let rule = format!("FORWARD -s {from} -d {to} -p tcp --syn -j DROP");
    on_host(&format!("iptables -I {rule}"))?;
    client.sh(&format!("{fetch} >/tmp/answer 2>&1 &"))?;
    // The client sends a second SYN only if the first has had no answer.
    eventually(|| on_host("[ $(iptables -nvxL FORWARD 1 | awk '{ print $1 }') -ge 2 ]"))?;
    assert_eq!(client.sh("cat /tmp/answer")?, "");
    on_host(&format!("iptables -D {rule}"))?;
    assert_eq!(client.sh(&fetch)?, "server");
    Ok(())
}

#[test]
fn ipv6_stays_as_a_plugin_has_left_it() -> Result<()> {
    let node = Node::start()?;
    let script = "ip -6 -o address show dev eth0 | wc -l; cd /proc/sys/net/ipv6/conf/eth0
                  cat disable_ipv6 addr_gen_mode accept_ra autoconf";
    for (number, settings) in [
        (1, "disable_ipv6=1"),
        (2, "addr_gen_mode=1 accept_ra=0 autoconf=0"),
    ] {
        let network = PodNetwork::new(number)?;
        for setting in settings.split(' ') {
            network.run(&format!("sysctl net.ipv6.conf.eth0.{setting}"))?;
        }
        network.run("ip -6 address flush dev eth0")?;
        let see = |on_runc| {
            let run = node.run(&format!("{on_runc}{number}")).on_runc(on_runc);
            run.flags(&network.flags()).sh(script)?.success()
        };
        let ours = see(false)?;
        assert!(ours.starts_with("0\n"), "{settings}: {ours}");
        assert_eq!(ours, see(true)?);
    }
    Ok(())
}

#[test]
fn multicast_reaches_a_pod_on_macvlan() -> Result<()> {
    let node = Node::start()?;
    let networks = [PodNetwork::new(1)?, PodNetwork::new(2)?];
    for (number, network) in (1..).zip(&networks) {
        // Both are on one link, whose other end leads nowhere.
        on_host(&format!(
            "ip link add lan link pod1 netns pod{number} type macvlan mode bridge"
        ))?;
        network.run(&format!("ip address add 10.78.0.{number}/24 dev lan"))?;
        network.run("ip link set lan up")?;
        network.run("ip route add 239.0.0.0/8 dev lan")?;
    }
    let start = |name, network: &PodNetwork| node.run(name).flags(&network.flags()).workload();
    let (mut listener, mut sender) = (start("a", &networks[0])?, start("b", &networks[1])?);
    for address in ["10.78.0.1", "239.1.2.3"] {
        assert_eq!(listener.ask("group-listen 239.1.2.3:5000")?, "joined");
        sender.ask(&format!("send-to {address}:5000 {address}"))?;
        assert_eq!(listener.answer()?, address);
    }
    listener.finish()?;
    eventually(|| {
        let link = networks[0].run("ip link show lan")?;
        ensure!(!link.contains("ALLMULTI"), "{link}");
        Ok(())
    })
}

/// How many frames the pod has sent to the bridge, by the host's count.
fn frames_from(container: &Container) -> Result<u64> {
    let mac = container.sh(&format!(
        "ping -c 1 {GATEWAY} >/dev/null; cat /sys/class/net/eth0/address"
    ))?;
    let find = format!("bridge fdb show br {BRIDGE} | awk '/^{mac}/ {{ print $3; exit }}'");
    let link = on_host(&format!("ip -j -s link show $({find})"))?;
    let link: serde_json::Value = serde_json::from_str(&link)?;
    Ok(link[0]["stats64"]["rx"]["packets"].as_u64().unwrap())
}

#[test]
fn net_raw_and_net_admin_give_a_pod_only_its_own_channel() -> Result<()> {
    let cri = Cri::start()?;
    let pods = [cri.pod("admin").run()?, cri.pod("neighbour").run()?];
    let admin = pods[0].container("app", IDLE);
    let admin = admin.add_capabilities(&["NET_RAW", "NET_ADMIN"]).start()?;
    let neighbour = pods[1].container("app", IDLE).start()?;

    let before = [frames_from(&admin)?, frames_from(&neighbour)?];
    assert_eq!(admin.sh("workload 'send-tagged 100'")?, "ok");
    assert!(frames_from(&admin)? - before[0] >= 800);
    assert!(frames_from(&neighbour)? - before[1] < 50);

    let mut sniffer = admin.exec("ip link set eth0 promisc on; workload sniff", false)?;
    sniffer.expect(1, "ok sniffing\n")?;
    let socket = UdpSocket::bind((GATEWAY, 0))?;
    socket.send_to(b"word:theirs", (pods[1].addresses()?[0], 9))?;
    neighbour.sh(&format!("ping -c 1 {GATEWAY}"))?;
    socket.send_to(b"word:mine", (pods[0].addresses()?[0], 9))?;
    assert_eq!(sniffer.expect(1, "\n")?, "ok mine\n");

    assert_eq!(admin.sh("workload outer-links")?, "ok 0");
    admin.sh("ip link delete eth0")?;
    neighbour.sh(&format!("ping -c 1 {GATEWAY}"))?;
    cri.remove_all_pods()?;
    cri.node.wait_until_empty()
}

#[test]
fn port_forward_reaches_the_pods_own_loopback() -> Result<()> {
    let cri = Cri::start()?;
    for (name, address) in [("v4", "127.0.0.1:80"), ("v6", "[::1]:80")] {
        let pod = cri.pod(name).run()?;
        serve(&pod, address)?;
        ensure!(get(pod.addresses()?[0], 80, "/name").is_err());

        let mut stream = pod.port_forward(80)?;
        stream.send(0, b"GET /name HTTP/1.0\r\n\r\n")?;
        stream.expect(0, &format!("\r\n\r\n{name}\n"))?;

        let mut stream = pod.port_forward(80)?;
        stream.send(0, b"GET /large HTTP/1.0\r\n\r\n")?;
        stream.expect(0, "\r\n\r\n")?;
        assert!(stream.read(0, 16 << 20)? == vec![1; 16 << 20]);

        pod.port_forward(81)?.expect(1, "connection reset")?;
    }
    Ok(())
}

#[test]
fn a_vm_holds_20_pods() -> Result<()> {
    holds_pods(20)
}

#[test]
#[ignore = "it is long, so `make soak` runs it"]
fn a_vm_holds_110_pods() -> Result<()> {
    holds_pods(110)
}

fn holds_pods(count: usize) -> Result<()> {
    let cri = Cri::start()?;
    let start = |index: usize| -> Result<(usize, IpAddr)> {
        let pod = cri.pod(&format!("pod{index}")).run()?;
        serve(&pod, "80")?;
        Ok((index, pod.addresses()?[0]))
    };
    // CNI spends most of its time waiting.
    let pods = std::thread::scope(|scope| {
        let batch = |first| scope.spawn(move || (first..count).step_by(5).map(start).collect());
        let batches: Vec<_> = (0..5).map(batch).collect();
        let batches = batches.into_iter().map(|batch| batch.join().unwrap());
        batches.collect::<Result<Vec<Vec<_>>>>()
    })?;
    assert_eq!(cri.node.vm()?.pods, count);
    for (index, ip) in pods.concat() {
        assert_eq!(get(ip, 80, "/name")?, format!("pod{index}"));
    }
    cri.remove_all_pods()?;
    cri.node.wait_until_empty()
}
