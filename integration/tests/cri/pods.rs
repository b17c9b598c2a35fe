//! Which pods share a VM, and what a pod's containers share.

use anyhow::{Result, ensure};
use squeezy_integration::cri::api::{NamespaceMode, NamespaceOption};
use squeezy_integration::cri::{Container, Cri, Pod};
use squeezy_integration::eventually;

use crate::IDLE;

fn boot_id(pod: &Pod) -> Result<String> {
    let script = "cat /proc/sys/kernel/random/boot_id";
    pod.container("boot-id", script).output()
}

/// Waits until the container's shell has got as far as running this command.
fn wait_for_process(container: &Container, command: &str) -> Result<()> {
    eventually(|| container.sh(&format!("ps -o args | grep -x '{command}'"))).map(drop)
}

#[test]
fn a_namespaces_pods_share_a_vm_that_outlives_the_first() -> Result<()> {
    let cri = Cri::start()?;
    let (first, second) = (cri.pod("first").run()?, cri.pod("second").run()?);
    let app = second.container("app", IDLE).start()?;
    let vm = boot_id(&first)?;
    assert_eq!(boot_id(&second)?, vm);

    // The annotation cannot lead into another namespace's pool.
    let other = cri.pod("other").in_namespace("other").edit(|config| {
        let key = "io.containerd.squeezy.pool".into();
        config.annotations.insert(key, "default".into());
    });
    assert_ne!(boot_id(&other.run()?)?, vm);

    first.remove()?;
    assert_eq!(app.sh("echo alive")?, "alive");
    assert_eq!(boot_id(&cri.pod("third").run()?)?, vm);
    Ok(())
}

/// What a pod's containers can tell of each other, from its init container to a debugging one.
fn life_of_a_pod(cri: &Cri, handler: &'static str) -> Result<Vec<String>> {
    let pod = cri.pod(handler).on(handler).edit(|config| {
        config.hostname = "box".into();
        let sysctls = &mut config.linux.get_or_insert_default().sysctls;
        sysctls.insert("net.ipv4.ip_unprivileged_port_start".into(), "77".into());
        sysctls.insert("kernel.msgmax".into(), "4321".into());
    });
    let pod = pod.run()?;
    let init = "echo from-init >/dev/shm/note; echo 99 >/tmp/own";
    let mut seen = vec![pod.container("init", init).output()?];

    let app = pod.container("app", "exec sleep 1001").start()?;
    let sidecar = pod.container("sidecar", "exec sleep 1002").start()?;
    wait_for_process(&app, "sleep 1001")?;
    wait_for_process(&sidecar, "sleep 1002")?;
    let settings = "echo $(hostname; cat /etc/hostname /dev/shm/note /proc/sys/kernel/msgmax \
                    /proc/sys/net/ipv4/ip_unprivileged_port_start; ls /tmp; \
                    df /dev/shm | awk '/dev/ { print $2 }')";
    let sleepers = "echo $(ps -o args | grep ^sleep)";
    seen.extend([app.sh(settings)?, app.sh(sleepers)?, sidecar.sh(sleepers)?]);
    for kind in ["ipc", "net", "uts", "pid", "mnt"] {
        let link = format!("readlink /proc/self/ns/{kind}");
        seen.push(format!("{kind} {}", app.sh(&link)? == sidecar.sh(&link)?));
    }

    let ephemeral = pod.container("debug", sleepers).security(|context| {
        context.namespace_options = Some(NamespaceOption {
            pid: NamespaceMode::Target.into(),
            target_id: sidecar.id.clone(),
            ..Default::default()
        });
    });
    seen.push(ephemeral.output()?);

    app.stop()?;
    let again = pod.container("app", settings);
    let again = again.edit(|config| config.metadata.get_or_insert_default().attempt = 1);
    seen.extend([again.output()?, sidecar.sh(sleepers)?]);
    Ok(seen)
}

#[test]
fn a_pods_life_is_as_on_runc() -> Result<()> {
    let cri = Cri::start()?;
    let seen = life_of_a_pod(&cri, "squeezy")?;
    assert_eq!(seen[1], "box box from-init 4321 77 65536");
    assert_eq!(seen, life_of_a_pod(&cri, "runc")?);
    cri.remove_all_pods()?;
    cri.node.wait_until_empty()
}

#[test]
fn a_shared_pid_namespace_has_the_pods_processes_and_no_others() -> Result<()> {
    let cri = Cri::start()?;
    let stranger = cri.pod("stranger").run()?;
    let stranger = stranger.container("app", "exec sleep 1000").start()?;
    wait_for_process(&stranger, "sleep 1000")?;
    let pod = cri.pod("pod").namespaces(|n| n.set_pid(NamespaceMode::Pod));
    let pod = pod.run()?;
    let app = pod.container("app", "sleep 1001 & exec sleep 1002");
    let (app, sidecar) = (app.start()?, pod.container("sidecar", IDLE).start()?);
    wait_for_process(&app, "sleep 1001")?;
    wait_for_process(&app, "sleep 1002")?;

    let sleepers = "echo $(ps -o args | grep ^sleep | sort) $(cat /proc/1/comm)";
    assert_eq!(sidecar.sh(sleepers)?, "sleep 1001 sleep 1002 workload");
    sidecar.sh("kill $(ps -o pid,args | awk '$3 == 1002 { print $1 }')")?;
    assert_eq!(app.wait()?.exit_code, 143);
    // What the container had started goes with it.
    eventually(|| {
        let left = sidecar.sh(sleepers)?;
        ensure!(left == "workload", "{left}");
        Ok(())
    })
}
