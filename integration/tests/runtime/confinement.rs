//! A container gets what its spec says, and so does each exec.

use anyhow::Result;
use serde_json::{Value, json};
use squeezy_integration::{IMAGE, Node, Output};

/// Runs `script` as the first process and as an exec, in a container with an edited spec.
fn in_both(node: &Node, edit: impl Fn(&mut Value), script: &str) -> Result<[String; 2]> {
    let (root, path) = (node.path("rootfs"), node.path("spec.json"));
    if !root.exists() {
        std::fs::create_dir(&root)?;
        let mut mount = node.command(&["image", "mount", "--rw", IMAGE]);
        Output::of(mount.arg(&root), b"")?.success()?;
    }
    let mut spec: Value = serde_json::from_str(&node.ctr(&["oci", "spec"])?)?;
    spec["root"]["path"] = json!(root);
    spec["process"]["env"] = json!(["PATH=/bin"]);
    edit(&mut spec);
    let mut run = |id: &str, args: Value, mode: &str| {
        spec["process"]["args"] = args;
        std::fs::write(&path, spec.to_string())?;
        let mut run = node.command(&["run", "--runtime", "io.containerd.squeezy.v2", mode]);
        run.arg("--runtime-config-path")
            .arg(node.path("squeezy.toml"));
        Output::of(run.arg("--config").arg(&path).arg(id), b"")?.success()
    };
    let first = run("first", json!(["sh", "-c", script]), "--rm")?;
    run("kept", json!(["sleep", "999"]), "--detach")?;
    let exec = node.exec("kept", script)?.success()?;
    node.ctr(&["task", "delete", "--force", "kept"])?;
    node.ctr(&["container", "delete", "kept"])?;
    Ok([first, exec])
}

#[test]
fn users_capabilities_and_rlimits() -> Result<()> {
    let node = Node::start()?;
    let edit = |spec: &mut Value| {
        spec["hostname"] = json!("box");
        let process = &mut spec["process"];
        process["user"] = json!({"uid": 1000, "gid": 1000, "additionalGids": [7]});
        process["capabilities"] = json!({"bounding": ["CAP_KILL"]});
        process["rlimits"] = json!([{"type": "RLIMIT_NOFILE", "soft": 77, "hard": 88}]);
    };
    let script = "echo $(id -u; id -G; hostname; ulimit -n; ls /sys/class/net; \
                  awk '/^(CapEff|CapBnd|NoNewPrivs)/ { print substr($2, length($2) - 2) }' /proc/self/status; \
                  ls /proc/self/fd) >/dev/stdout";
    let expected = "1000 1000 7 box 77 lo 000 020 1 0 1 2 3";
    assert_eq!(in_both(&node, edit, script)?, [expected; 2]);
    Ok(())
}

#[test]
fn each_program_gets_a_random_address() -> Result<()> {
    let script = "cat /proc/self/personality; \
                  for _ in 1 2 3; do grep stack /proc/self/maps; done | sort -u | wc -l";
    assert_eq!(
        in_both(&Node::start()?, |_| (), script)?,
        ["00000000\n3"; 2]
    );
    Ok(())
}

#[test]
fn seccomp_holds_with_and_without_no_new_privileges() -> Result<()> {
    let node = Node::start()?;
    for no_new_privileges in [false, true] {
        let edit = |spec: &mut Value| {
            spec["process"]["noNewPrivileges"] = json!(no_new_privileges);
            spec["linux"]["seccomp"] = json!({
                "defaultAction": "SCMP_ACT_ALLOW",
                "syscalls": [{"names": ["mkdir"], "action": "SCMP_ACT_ERRNO", "errnoRet": 28}],
            });
        };
        let script = "mkdir /tmp/x 2>&1 | grep -o 'No space'; grep NoNewPrivs /proc/self/status";
        let expected = format!("No space\nNoNewPrivs:\t{}", u8::from(no_new_privileges));
        assert_eq!(in_both(&node, edit, script)?, [expected.as_str(); 2]);
    }
    Ok(())
}

#[test]
fn a_container_sees_no_neighbour_and_no_device_of_the_vms() -> Result<()> {
    let node = Node::start()?;
    node.run("neighbour").detach(&[])?;
    assert_eq!(node.run("a").sh("echo /proc/[0-9]*")?.success()?, "/proc/1");
    let cgroups = node.run("a").sh("find /sys/fs/cgroup -type d")?;
    assert_eq!(cgroups.success()?, "/sys/fs/cgroup");
    let output = node
        .run("b")
        .sh("mknod /dev/kmsg2 c 1 11 && echo hello >/dev/kmsg2")?;
    assert!(
        output
            .stderr
            .contains("/dev/kmsg2: Operation not permitted"),
        "{output:?}"
    );
    Ok(())
}

#[test]
fn a_privileged_container_needs_leave_and_still_cannot_make_partitions() -> Result<()> {
    let node = Node::start()?;
    let privileged = || node.run("a").flags(&["--privileged"]);
    let output = privileged().sh("true")?;
    assert!(
        output
            .stderr
            .contains("add \"default\" to [security] privileged_pools"),
        "{output:?}"
    );

    node.set_config("security.privileged_pools = ['default']")?;
    let answer = privileged()
        .sh("workload bind; echo /dev/tty[0-9]* /dev/loop*")?
        .success()?;
    let own: String = (0..8).map(|n| format!(" /dev/loop{n}")).collect();
    let refused = "error bind: Operation not permitted (os error 1)";
    assert_eq!(
        answer,
        format!("{refused}\n/dev/tty[0-9]* /dev/loop-control{own}")
    );
    Ok(())
}
