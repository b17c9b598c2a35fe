//! Outside a privileged pool, no capability reaches past its container.

use std::fs;

use anyhow::Result;
use squeezy_integration::cri::{Container, Cri, Pod, api};

use crate::IDLE;

const CONFIG: &str = "security.privileged_pools = ['k8s.io/ops']";

/// Each succeeds in a privileged pool, and changes nothing that matters there.
const REACHING: [&str; 23] = [
    "mount -t devtmpfs none /m",
    "mount -t proc none /m && echo 3 >/m/sys/vm/drop_caches",
    "mount -t proc none /m && echo core >/m/sys/kernel/core_pattern",
    "mount -t proc none /m && echo 99999 >/m/sys/user/max_ipc_namespaces",
    "mount -t proc none /m && mount --bind /m/sys/vm /m/sys/net && echo 1 >/m/sys/net/swappiness",
    "mount -t proc none /m && chmod 444 /m/meminfo",
    "mount -t sysfs none /m && mount -o remount,bind,rw /m && echo 1 >/m/devices/system/cpu/cpu1/online",
    "mount -t sysfs none /m && mount -o remount,bind,rw /m && chmod 444 /m/kernel/uevent_seqnum",
    "mount -t cgroup2 none /m && echo max >/m/memory.max",
    "mount -t cgroup2 none /m && mount -o remount,rw /m",
    "mount -o remount,rw /volume",
    "[ \"$(workload 'open-cgroup 1')\" = 'ok done' ]",
    "[ \"$(workload 'call bpf 11 zeros 12')\" = 'ok done' ]",
    "[ \"$(workload 'call perf_event_open zeros -1 0 -1 0')\" != 'ok EACCES' ]",
    "[ \"$(workload 'call fanotify_init 0 0')\" = 'ok done' ]",
    "[ \"$(workload 'call settimeofday 0 zeros')\" = 'ok done' ]",
    "adjtimex -q -t 10000",
    "dmesg >/dev/null",
    "dmesg -n 5",
    "[ \"$(workload 'call mmap 4096 4096 3 50 -1 0')\" = 'ok done' ]",
    "workload real-time | grep done",
    "ulimit -r 1",
    "mount -t hugetlbfs none /m",
];

/// Each touches only the container's own namespaces.
const HARMLESS: [&str; 11] = [
    "mount -t tmpfs none /m && mount -o remount,size=1m /m && workload 'set-xattr /m trusted.a b' | grep ok",
    "mount -t tmpfs none /m && cd /m && mkdir l u w && mount -t overlay -o lowerdir=l,upperdir=u,workdir=w,metacopy=on none l",
    "mount -t proc none /m && echo 99 >/m/sys/net/core/somaxconn && echo 99 >/m/sys/kernel/shmmni",
    "mount -t cgroup2 none /m && mkdir /m/own && echo 1 >/m/own/cgroup.freeze && rmdir /m/own",
    "mount -o remount,bind,ro /volume",
    "exec 3<>/dev/fuse && mount -i -t fuse -o fd=3,rootmode=40000,user_id=0,group_id=0 none /m",
    "unshare -fpinu sh -c 'hostname own; ip link set lo up'",
    "mount -t tmpfs none /m && mknod /m/zero c 1 5 && head -c 1 /m/zero",
    "renice -n -5 $$ && ulimit -l unlimited && workload 'call mlockall 1' | grep done",
    "echo 500 >/proc/self/oom_score_adj && ls /proc/1/root/bin >/dev/null",
    "tunctl -t own0 && tunctl -d own0",
];

fn with_all_capabilities<'a>(pod: &'a Pod, script: &str) -> Result<Container<'a>> {
    let volume = pod.volume("csi", "data")?;
    let script = format!("mkdir /m; {script}");
    let container = pod.container("app", &script).mount(&volume, "/volume");
    let container = container.edit(|config| {
        config
            .devices
            .extend(["/dev/fuse", "/dev/net/tun"].map(|path| api::Device {
                container_path: path.into(),
                host_path: path.into(),
                permissions: "rw".into(),
            }));
    });
    // To containerd, "ALL" means only those that it has itself.
    let named = "ALL BPF DAC_READ_SEARCH IPC_LOCK NET_ADMIN PERFMON SYSLOG SYS_ADMIN SYS_BOOT \
                 SYS_MODULE SYS_NICE SYS_PTRACE SYS_RAWIO SYS_RESOURCE SYS_TIME";
    container
        .add_capabilities(&Vec::from_iter(named.split(' ')))
        .start()
}

/// Tries each script in a mount namespace of its own, and prints the numbers of those that succeed.
fn try_all(scripts: &[&str]) -> String {
    let tries = scripts.iter().enumerate().map(|(index, script)| {
        format!("unshare -m sh -c \"$(cat <<'END'\n{script}\nEND\n)\" </dev/null >/dev/null 2>&1 && echo {index}\n")
    });
    tries.collect::<String>() + "echo finished"
}

/// Those whose success was not as `expected`.
fn surprises<'a>(
    scripts: &[&'a str],
    output: &str,
    expected: impl Fn(&str) -> bool,
) -> Vec<&'a str> {
    assert!(output.ends_with("finished"), "{output}");
    let succeeded = |index: usize| output.lines().any(|line| line == index.to_string());
    let all = scripts.iter().copied().enumerate();
    let surprises = all.filter(|(index, script)| succeeded(*index) != expected(script));
    surprises.map(|(_, script)| script).collect()
}

#[test]
fn what_reaches_the_whole_vm_needs_a_privileged_pool() -> Result<()> {
    let cri = Cri::start()?;
    cri.node.set_config(CONFIG)?;
    let all = [&REACHING[..], &HARMLESS].concat();
    let tries = try_all(&all);
    for namespace in ["ops", "web"] {
        let pod = cri.pod(namespace).in_namespace(namespace).run()?;
        let app = with_all_capabilities(&pod, &format!("{tries}; {IDLE}"))?;
        for output in [app.wait_for_log("finished")?, app.sh(&tries)?] {
            let may = |script: &str| namespace == "ops" || HARMLESS.contains(&script);
            assert_eq!(surprises(&all, &output, may), [""; 0], "{namespace}");
        }
    }
    Ok(())
}

#[test]
fn nobody_can_mount_a_share() -> Result<()> {
    let cri = Cri::start()?;
    cri.node.set_config(CONFIG)?;
    for (namespace, cause) in [("web", "permission denied"), ("ops", "busy")] {
        let victim = cri.pod("victim").in_namespace(namespace).run()?;
        let volume = victim.volume("csi", namespace)?;
        fs::write(volume.join("secret"), "")?;
        victim
            .container(namespace, IDLE)
            .mount(&volume, "/data")
            .start()?;

        let privileged = namespace == "ops";
        let pod = cri.pod(namespace).in_namespace(namespace);
        let pod = pod
            .security(|context| context.privileged = privileged)
            .run()?;
        let script =
            "mkdir /m; for tag in volumes images; do mount -t virtiofs $tag /m; ls /m; done 2>&1";
        let admin = pod
            .container("app", script)
            .add_capabilities(&["SYS_ADMIN"]);
        let said = admin
            .security(|context| context.privileged = privileged)
            .output()?;
        let lines: Vec<_> = said.lines().map(|line| line.contains(cause)).collect();
        assert_eq!(lines, [true; 2], "{said}");
    }
    Ok(())
}

#[test]
fn the_agent_and_the_vm_outlast_every_capability() -> Result<()> {
    let cri = Cri::start()?;
    let pods = [cri.pod("admin").run()?, cri.pod("neighbour").run()?];
    let neighbour = pods[1].container("app", IDLE).start()?;
    let admin = with_all_capabilities(&pods[0], IDLE)?;
    for call in [
        "init_module",
        "finit_module",
        "kexec_load",
        "kexec_file_load",
        "iopl",
        "ioperm",
    ] {
        assert_eq!(
            admin.sh(&format!("workload 'call {call}' </dev/null"))?,
            "ok ENOSYS"
        );
    }
    let console = admin.try_sh("mknod /tmp/console c 5 1 && echo forged >/tmp/console")?;
    assert!(console.stderr.contains("not permitted"), "{console:?}");

    // Under the container's root lies the initramfs, with the agent and its mount points.
    let under = admin.sh("unshare -m workload under-the-root </dev/null")?;
    assert_eq!(
        under,
        "ok ReadOnlyFilesystem ReadOnlyFilesystem PermissionDenied"
    );

    // This ends only the caller's PID namespace.
    let _ = admin.try_sh("reboot -f");
    admin.wait()?;
    assert_eq!(neighbour.sh("echo here")?, "here");
    Ok(())
}

/// As systemd and nested runtimes do.
#[test]
fn a_container_can_divide_its_cgroup_and_never_raise_its_limits() -> Result<()> {
    let cri = Cri::start()?;
    let pod = cri.pod("nested").run()?;
    let script = format!(
        "mount -t cgroup2 none /m; cd /m; mkdir init; echo 1 >init/cgroup.procs
         echo +memory +pids >cgroup.subtree_control && echo ready; {IDLE}"
    );
    let app = with_all_capabilities(&pod, &script)?;
    app.wait_for_log("ready")?;
    assert_eq!(
        app.sh("echo 99 >/m/init/pids.max; cat /proc/self/cgroup")?,
        "0::/init"
    );
    let raised = app.try_sh("echo max >/m/pids.max")?;
    assert!(raised.stderr.contains("Permission denied"), "{raised:?}");
    pod.remove()?;
    cri.node.wait_until_empty()
}

/// It is root with every capability until it starts, and shares its pod's PID namespace.
#[test]
fn a_container_that_has_not_started_cannot_be_traced() -> Result<()> {
    let cri = Cri::start()?;
    let node = &cri.node;
    let tasks = node.tasks()?;
    let tracer = node.run("tracer").flags(&["--cap-add", "CAP_SYS_PTRACE"]);
    let in_pod = ("io.kubernetes.cri.sandbox-id", "tracer");
    tracer.annotation(in_pod.0, in_pod.1).detach(&[])?;
    let shared = format!("pid:/proc/{}/ns/pid", tasks.get("tracer")?.pid);
    let waiting = node.run("waiting").annotation(in_pod.0, in_pod.1);
    waiting
        .flags(&["--with-ns", &shared])
        .create(&["sleep", "999"])?;
    tasks.create("waiting", &node.path("log"))?;

    let attach = || {
        node.exec("tracer", "workload 'call ptrace 16902 2' </dev/null")?
            .success()
    };
    assert_eq!(attach()?, "ok EPERM");
    tasks.start("waiting")?;
    squeezy_integration::eventually(|| {
        anyhow::ensure!(attach()? == "ok done");
        Ok(())
    })
}
