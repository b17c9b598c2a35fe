//! A service mesh whose CNI plugin puts its rules in the pod's namespace on the host.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use anyhow::{Result, ensure};
use serde_json::{Value, json};
use squeezy_integration::cri::{Cri, setup};
use squeezy_integration::host::PodNetwork;
use squeezy_integration::{Containerd, eventually, http, on_host};

use crate::IDLE;
use crate::netfilter::proxy;

/// The rules of Istio's plugin for a sidecar, with DNS capture.
const ISTIO: &str = "*nat
-N ISTIO_INBOUND
-N ISTIO_REDIRECT
-N ISTIO_IN_REDIRECT
-N ISTIO_OUTPUT
-N ISTIO_OUTPUT_DNS
-A ISTIO_REDIRECT -p tcp -j REDIRECT --to-ports 15001
-A ISTIO_IN_REDIRECT -p tcp -j REDIRECT --to-ports 15006
-A PREROUTING -p tcp -j ISTIO_INBOUND
-A ISTIO_INBOUND -p tcp --dport 15008 -j RETURN
-A ISTIO_INBOUND -p tcp --dport 15021 -j RETURN
-A ISTIO_INBOUND -p tcp -j ISTIO_IN_REDIRECT
-A OUTPUT -j ISTIO_OUTPUT
-A ISTIO_OUTPUT -o lo -s FROM_PROXY -j RETURN
-A ISTIO_OUTPUT -o lo ! -d LOCALHOST -p tcp -m multiport ! --dports 53,15008 -m owner --uid-owner 1337 -j ISTIO_IN_REDIRECT
-A ISTIO_OUTPUT -o lo -p tcp ! --dport 53 -m owner ! --uid-owner 1337 -j RETURN
-A ISTIO_OUTPUT -m owner --uid-owner 1337 -j RETURN
-A ISTIO_OUTPUT -o lo ! -d LOCALHOST -p tcp ! --dport 15008 -m owner --gid-owner 1337 -j ISTIO_IN_REDIRECT
-A ISTIO_OUTPUT -o lo -p tcp ! --dport 53 -m owner ! --gid-owner 1337 -j RETURN
-A ISTIO_OUTPUT -m owner --gid-owner 1337 -j RETURN
-A ISTIO_OUTPUT -j ISTIO_OUTPUT_DNS
-A ISTIO_OUTPUT_DNS -p udp --dport 53 -j REDIRECT --to-ports 15053
-A ISTIO_OUTPUT -d LOCALHOST -j RETURN
-A ISTIO_OUTPUT -j ISTIO_REDIRECT
COMMIT
*raw
-A OUTPUT -p udp --dport 53 -m owner --uid-owner 1337 -j CT --zone 1
-A OUTPUT -p udp --sport 15053 -m owner --gid-owner 1337 -j CT --zone 2
COMMIT
*mangle
-A PREROUTING -p udp -m conntrack --ctstate RELATED -j TPROXY --tproxy-mark 1337/0xffffffff --on-port 15006
-A PREROUTING -p tcp -m mark --mark 1337 -j CONNMARK --save-mark
-A OUTPUT -p tcp -m connmark --mark 1337 -j CONNMARK --restore-mark
COMMIT";

/// The rules of Istio's plugin with native nftables, and with sets for the ports and addresses.
const ISTIO_NFT: &str = "table inet istio-proxy-nat {
    set excluded { type ipv4_addr; flags interval; elements = { 10.1.0.0/16, 10.3.0.1-10.3.0.9, 127.0.0.1 }; }
    chain istio-redirect { meta l4proto tcp counter redirect to :15001; }
    chain istio-in-redirect { meta l4proto tcp counter redirect to :15006; }
    chain istio-inbound {
        tcp dport { 15008, 15021 } counter return
        meta l4proto tcp counter jump istio-in-redirect
    }
    chain istio-output {
        oifname lo ip saddr 127.0.0.6/32 counter return
        oifname lo ip daddr != 127.0.0.1/32 tcp dport != 15008 skuid 1337 counter jump istio-in-redirect
        oifname lo skuid != 1337 counter return
        skuid 1337 counter return
        skgid 1337 counter return
        ip daddr @excluded counter return
        counter jump istio-redirect
    }
    chain clamp { type filter hook postrouting priority 0; tcp flags syn tcp option maxseg size set rt mtu; }
    chain prerouting { type nat hook prerouting priority -100; meta l4proto tcp counter jump istio-inbound; }
    chain output { type nat hook output priority -100; counter jump istio-output; }
}";

/// The rules of Linkerd's plugin.
const LINKERD: &str = "*nat
-N PROXY_INIT_REDIRECT
-N PROXY_INIT_OUTPUT
-A PROXY_INIT_REDIRECT -p tcp -m multiport --dports 4191,4190 -m comment --comment ignore-port -j RETURN
-A PROXY_INIT_REDIRECT -p tcp -j REDIRECT --to-ports 4143
-A PREROUTING -m comment --comment install-prerouting -j PROXY_INIT_REDIRECT
-A PROXY_INIT_OUTPUT -m owner --uid-owner 2102 -j RETURN
-A PROXY_INIT_OUTPUT -o lo -j RETURN
-A PROXY_INIT_OUTPUT -p tcp -j REDIRECT --to-ports 4140
-A OUTPUT -j PROXY_INIT_OUTPUT
COMMIT";

/// A CNI plugin that runs the script `NAME.sh` beside it, in the namespace of the pod with that name.
const PLUGIN: &str = r#"#!/bin/sh -e
case $CNI_COMMAND in
VERSION) echo '{"cniVersion": "1.0.0", "supportedVersions": ["1.0.0"]}' ;;
ADD)
    script=$(dirname "$0")/$(echo "$CNI_ARGS" | sed 's/.*K8S_POD_NAME=\([^;]*\).*/\1/').sh
    [ ! -e "$script" ] || nsenter --net="$CNI_NETNS" sh -e "$script" >&2 </dev/null
    python3 -c 'import json, sys; print(json.dumps(json.load(sys.stdin)["prevResult"]))' ;;
esac"#;

fn with_plugin(dir: &std::path::Path) -> Result<String> {
    let (config, plugins) = (setup::set_up(dir)?, dir.join("plugins"));
    on_host(&format!(
        "mkdir {plugins:?}; ln -s /usr/lib/cni/* {plugins:?}"
    ))?;
    fs::write(plugins.join("mesh"), PLUGIN)?;
    fs::set_permissions(plugins.join("mesh"), fs::Permissions::from_mode(0o755))?;
    let list = dir.join("cni/pods.conflist");
    let mut network: Value = serde_json::from_slice(&fs::read(&list)?)?;
    (network["plugins"].as_array_mut().unwrap()).push(json!({"type": "mesh"}));
    fs::write(list, network.to_string())?;
    Ok(config.replace("/usr/lib/cni", &plugins.to_string_lossy()))
}

/// A script that loads the rules for both families.
fn restore(kind: &str, rules: &str) -> String {
    let families = [("ip", "127.0.0.1", "127.0.0.6"), ("ip6", "::1", "::6")];
    String::from_iter(families.map(|(family, localhost, from_proxy)| {
        let rules = rules
            .replace("LOCALHOST", localhost)
            .replace("FROM_PROXY", from_proxy);
        format!("{family}tables-{kind}-restore --noflush <<END\n{rules}\nEND\n")
    }))
}

#[test]
fn the_rules_of_istios_and_linkerds_plugins_hold_as_on_runc() -> Result<()> {
    let cri = Cri::new(Containerd {
        cri: Some(with_plugin),
        ..Containerd::default()
    })?;
    let plain = cri.pod("plain").run()?;
    let _neighbour = proxy(&plain, 1000, &[8080])?;
    // The proxy's user, and its ports for what arrives, for what leaves and for probes.
    let (istio, linkerd) = ((1337, [15006, 15001, 15021]), (2102, [4143, 4140, 4191]));
    let meshes = [
        ("istio-legacy", restore("legacy", ISTIO), istio),
        ("istio-compat", restore("nft", ISTIO), istio),
        (
            "istio-nft",
            format!("nft -f - <<END\n{ISTIO_NFT}\nEND\n"),
            istio,
        ),
        ("linkerd-legacy", restore("legacy", LINKERD), linkerd),
        ("linkerd-compat", restore("nft", LINKERD), linkerd),
    ];
    for (mesh, script, (user, [inbound, outbound, probes])) in meshes {
        for handler in ["runc", "squeezy"] {
            let name = format!("{mesh}-{handler}");
            fs::write(cri.node.path(&format!("plugins/{name}.sh")), &script)?;
            let pod = cri.pod(&name).on(handler).run()?;
            let proxy = proxy(&pod, user, &[8080, inbound, outbound, probes])?;
            let app = pod.container("app", IDLE).start()?;
            for (own, other) in pod.addresses()?.into_iter().zip(plain.addresses()?) {
                let from_host = |ip, port| eventually(|| http::get((ip, port).into(), "/port"));
                let other_url = std::net::SocketAddr::new(other, 8080);
                let fetch = format!("wget -qO- http://{other_url}/port");
                let seen = [
                    from_host(own, 8080)?,
                    from_host(own, probes)?,
                    from_host(other, 8080)?,
                    app.sh(&fetch)?,
                    proxy.sh(&fetch)?,
                ];
                let expected = [inbound, probes, 8080, outbound, 8080];
                assert_eq!(seen, expected.map(|port| port.to_string()), "{name}");
            }
            // This passes the host's copy of the rules, whose counters then change.
            let mut forwarded = pod.port_forward(8080)?;
            forwarded.send(0, b"GET /port HTTP/1.0\r\n\r\n")?;
            forwarded.expect(0, "8080\n")?;
            assert_eq!(pod.container("later", "echo ran").output()?, "ran");
            pod.remove()?;
        }
    }
    Ok(())
}

#[test]
fn what_cannot_be_carried_is_refused_by_name() -> Result<()> {
    let cri = Cri::start()?;
    let redirect = "-t nat -A OUTPUT -p tcp -j REDIRECT --to-ports 15001";
    let ambient = |kind| {
        let program = format!("iptables-{kind} -t nat");
        format!("{program} -N ISTIO_PRERT; {program} -A PREROUTING -j ISTIO_PRERT")
    };
    let nft = |family_and_name: &str, rule: &str| {
        format!(
            "nft \"table {family_and_name} {{ chain c {{ type filter hook input priority 0; {rule}; }}; }}\""
        )
    };
    for (script, name) in [
        (ambient("legacy"), "Istio's ambient mode"),
        (ambient("nft"), "Istio's ambient mode"),
        (
            nft("inet istio-ambient-nat", "accept"),
            "Istio's ambient mode",
        ),
        (
            format!("iptables-nft {redirect}; busybox httpd -f -p 15001 >&- 2>&- & echo $!"),
            "a proxy on port 15001",
        ),
        (
            "iptables-legacy -A INPUT -m recent --set".into(),
            r#""recent" in the chain "INPUT""#,
        ),
        (
            "ip6tables-nft -A INPUT -m recent --set".into(),
            r#""recent" in the chain "INPUT""#,
        ),
        (
            nft("ip t", "meta cgroup 1 drop"),
            r#""meta" in the chain "c""#,
        ),
        (
            "ip xfrm policy add dir out action block".into(),
            "an IPsec policy",
        ),
    ] {
        let network = PodNetwork::new(1)?;
        let server = network.run(&format!("sh -ec '{script}'"))?;
        if !server.is_empty() {
            eventually(|| network.run("grep -q :3A99 /proc/net/tcp /proc/net/tcp6"))?;
        }
        let refused = cri
            .node
            .run("meshed")
            .flags(&network.flags())
            .sh("echo ran")?;
        if !server.is_empty() {
            on_host(&format!("kill {server}"))?;
        }
        let said = refused.stderr.replace('\\', "");
        ensure!(
            refused.stdout.is_empty() && said.contains(name),
            "{script}: {said}"
        );
        assert!(said.contains(r#"namespace of "meshed""#), "{said}");
        cri.node.wait_until_empty()?;
    }
    Ok(())
}

#[test]
fn a_drop_policy_is_carried_and_an_empty_table_is_no_rule() -> Result<()> {
    let cri = Cri::start()?;
    for program in ["iptables-nft", "iptables-legacy"] {
        let network = PodNetwork::new(1)?;
        let ping = || {
            let run = cri.node.run("a").flags(&network.flags());
            let said = run
                .sh("ping -c 1 10.79.1.1 2>&1 | grep -om 1 '1 packets received\\|not permitted'")?;
            cri.node.wait_until_empty().and(said.success())
        };
        network.run(&format!("{program} -t nat -N EMPTY"))?;
        network.run(&format!("{program} -P OUTPUT ACCEPT"))?;
        assert_eq!(ping()?, "1 packets received");
        network.run(&format!("{program} -P OUTPUT DROP"))?;
        assert_eq!(ping()?, "not permitted");
    }
    Ok(())
}
