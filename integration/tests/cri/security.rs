//! A pod's security context holds, and what a VM cannot give is refused.

use anyhow::{Result, ensure};
use squeezy_integration::cri::api::{self, NamespaceMode, security_profile::ProfileType};
use squeezy_integration::cri::{Cri, PodSpec};
use squeezy_integration::eventually;

use crate::IDLE;

fn restrict(context: &mut api::LinuxContainerSecurityContext) {
    let id = |value| Some(api::Int64Value { value });
    (context.run_as_user, context.run_as_group) = (id(1234), id(567));
    context.supplemental_groups = vec![89];
    context.capabilities = Some(api::Capability {
        drop_capabilities: vec!["ALL".into()],
        add_capabilities: vec!["KILL".into()],
        ..Default::default()
    });
    (context.no_new_privs, context.readonly_rootfs) = (true, true);
    context.masked_paths = vec!["/etc/group".into(), "/opaque".into()];
    context.readonly_paths = vec!["/proc/sys".into()];
    context.seccomp = Some(api::SecurityProfile {
        profile_type: ProfileType::RuntimeDefault.into(),
        ..Default::default()
    });
}

#[test]
fn a_restricted_container_is_as_on_runc() -> Result<()> {
    let cri = Cri::start()?;
    let script = "id; grep -E '^(Cap|NoNewPrivs|Seccomp:)' /proc/self/status; touch /tmp/f 2>&1; \
                  wc -c </etc/group; ls /opaque; unshare -U true 2>&1; \
                  awk '$2 == \"/proc/sys\" { print substr($4, 1, 2) }' /proc/mounts";
    let observe = |handler| -> Result<[String; 2]> {
        let pod = cri.pod(handler).on(handler).run()?;
        let first = pod.container("first", script).security(restrict).output()?;
        let kept = pod.container("kept", IDLE).security(restrict).start()?;
        Ok([first, kept.sh(script)?])
    };
    let ours = observe("squeezy")?;
    for part in [
        "uid=1234",
        "89",
        "Seccomp:\t2",
        "Read-only",
        "not permitted",
    ] {
        assert!(ours[0].contains(part), "{part}: {ours:?}");
    }
    assert_eq!(ours, observe("runc")?);
    Ok(())
}

#[test]
fn a_privileged_container_needs_its_pools_leave_and_gets_no_host_device() -> Result<()> {
    let cri = Cri::start()?;
    cri.node
        .set_config("security.privileged_pools = ['k8s.io/ops']")?;
    let run = |namespace: &str| {
        let pod = cri.pod(namespace).in_namespace(namespace);
        let pod = pod.security(|context| context.privileged = true).run()?;
        let script = "brctl addbr own && find /dev -type b ! -name 'loop*' | wc -l";
        let container = pod.container("app", script);
        container.security(|c| c.privileged = true).output()
    };
    assert_eq!(run("ops")?, "0");
    let error = run("web").unwrap_err().to_string();
    let hint = r#"add "k8s.io/web" to [security] privileged_pools"#;
    assert!(error.replace('\\', "").contains(hint), "{error}");
    Ok(())
}

#[test]
fn a_privileged_container_has_loop_devices_and_no_other_pods_disk() -> Result<()> {
    let cri = Cri::start()?;
    (cri.node).set_config("security.privileged_pools = ['k8s.io/*']")?;
    let pods = ["one", "other"].map(|name| cri.pod(name).security(|it| it.privileged = true).run());
    let pods = pods.into_iter().collect::<Result<Vec<_>>>()?;
    let script = "set -e; truncate -s 8M /image; mke2fs -F /image >/dev/null; mkdir /m
        device=$(losetup -f); losetup $device /image; mount -t ext4 $device /m; hostname >/m/f; cat /m/f
        : </dev/fuse </dev/net/tun";
    let mut apps = Vec::new();
    for (pod, name) in pods.iter().zip(["one", "other"]) {
        let app = pod
            .container("app", IDLE)
            .security(|it| it.privileged = true);
        assert_eq!(apps.push_mut(app.start()?).sh(script)?, name);
    }
    // Each pod has a scratch disk and eight devices, one of which it has attached.
    let open_all = "for device in /sys/block/*; do
            rm -f /dev/tried; mknod /dev/tried b $(tr : ' ' <$device/dev)
            if true 2>/dev/null </dev/tried; then ls /dev/${device##*/}; else echo refused; fi
        done | tr -d 0-9 | sort | uniq -c | xargs";
    assert_eq!(apps[0].sh(open_all)?, "8 /dev/loop 10 refused");
    let take_all = "while losetup -f /image 2>/dev/null; do echo; done | wc -l";
    assert_eq!(apps[0].sh(take_all)?, "7");

    apps[0].stop()?;
    eventually(|| {
        ensure!(apps[1].sh("ls /sys/block | wc -l")? == "9");
        Ok(())
    })?;
    cri.remove_all_pods()?;
    cri.node.wait_until_empty()
}

#[test]
fn what_a_vm_cannot_give_is_refused_by_name() -> Result<()> {
    let cri = Cri::start()?;
    let refusal = |pod: PodSpec| pod.run().err().unwrap().to_string();
    let node = NamespaceMode::Node;
    let network = cri.pod("net").edit(|config| config.hostname.clear());
    let network = network.namespaces(|n| n.set_network(node));
    let pid = cri.pod("pid").namespaces(|n| n.set_pid(node));
    let ipc = cri.pod("ipc").namespaces(|n| n.set_ipc(node));
    for (pod, field) in [(network, "hostNetwork"), (pid, "hostPID"), (ipc, "hostIPC")] {
        let error = refusal(pod);
        assert!(error.contains(field), "{error}");
    }

    let pod = cri.pod("pod").run()?;
    let device = pod.container("device", IDLE).edit(|config| {
        config.devices.push(api::Device {
            container_path: "/dev/given".into(),
            host_path: "/dev/zero".into(),
            permissions: "r".into(),
        });
    });
    let error = device.start().err().unwrap().to_string();
    assert!(error.contains("linux.devices"), "{error}");

    let by_path = ["--with-ns", "network:/proc/self/ns/net"];
    let output = cri.node.run("host").flags(&by_path).sh("true")?;
    assert!(output.stderr.contains("hostNetwork"), "{output:?}");
    Ok(())
}
