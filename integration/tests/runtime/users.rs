//! User namespaces and id-mapped mounts.

use std::fs;
use std::path::Path;

use anyhow::Result;
use serde_json::{Value, json};
use squeezy_integration::{Node, Output, Run, Session, installer, on_host};

const MAPS: [&str; 4] = ["--uidmap", "0:100000:65536", "--gidmap", "0:200000:65536"];
const ON_TERMINAL: &str = "exec >/tmp/said
    id; stat -Lc %u:%g /dev/stdin; grep 'Cap[EP]' /proc/self/status; cat /proc/self/uid_map";

/// A volume that the namespace's root can reach, as runc needs.
fn volume(node: &Node, name: &str) -> Result<std::path::PathBuf> {
    let dir = node.path(name);
    on_host(&format!(
        "chmod o+x {:?}; mkdir -m 1777 {dir:?}; cd {dir:?}; touch of-root of-user; chown 1000:1000 of-user",
        node.path("")
    ))?;
    Ok(dir)
}

fn owners(dir: &Path) -> Result<String> {
    on_host(&format!("cd {dir:?}; stat -c '%n %u:%g' * | xargs"))
}

#[test]
fn a_container_in_a_user_namespace_is_as_on_runc() -> Result<()> {
    let node = Node::start()?;
    // With these flags, ctr sends runc's options in place of the config's path.
    let _config = installer::link_config(&node)?;
    let script = "cat /proc/self/[ug]id_map; id; pwd; stat -c '%n %u:%g' / . /bin/busybox /v/*
        touch /new /v/by-root; chown 5:6 /new; stat -c %u:%g /new; hostname own 2>&1
        su user -c 'touch /v/by-user'; echo out >/dev/stdout; echo x 2>&1 >/v/of-root
        ip link add own type bridge && httpd -p 80 && ls /sys/class/net;
        for kind in cgroup ipc mnt net pid user uts; do [ /proc/1/ns/$kind -ef /proc/self/ns/$kind ] || echo $kind; done
        ulimit -Hn";
    let observe = |id: &str, on_runc| -> Result<[String; 3]> {
        let dir = volume(&node, id)?;
        let run = node
            .run(id)
            .on_runc(on_runc)
            .flags(&MAPS)
            .mount(&dir, "/v", "rbind:rw");
        let run = run.flags(&["--cwd", "/made/here", "--cap-add", "CAP_NET_ADMIN"]);
        run.detach(&["workload", "pause"])?;
        let said = node.exec(id, script)?.success()?;
        let mut exec = node.command(&[
            "task",
            "exec",
            "--exec-id",
            "user",
            "--tty",
            "--user",
            "1000:1000",
            id,
        ]);
        exec.args(["sh", "-c", ON_TERMINAL]);
        assert_eq!(Session::start_on_terminal(exec)?.wait()?, 0);
        let said = said + &node.exec(id, "cat /tmp/said")?.success()?;
        let upper = node.ctr(&["snapshot", "mounts", "/", id])?;
        let upper = upper
            .split([',', ' '])
            .find_map(|it| it.strip_prefix("upperdir="));
        let made = on_host(&format!("cd {}; stat -c %u:%g new made", upper.unwrap()))?;
        node.remove(id)?;
        Ok([said, owners(&dir)?, made])
    };
    let ours = observe("ours", false)?;
    assert!(
        ours[1].starts_with("by-root 100000:200000 by-user 101000:201000"),
        "{ours:?}"
    );
    assert_eq!(ours, observe("runc", true)?);
    node.wait_until_empty()
}

/// Runs a script with the spec that `ctr` would write, after `edit`.
fn run_edited(node: &Node, run: Run, script: &str, edit: impl Fn(&mut Value)) -> Result<Output> {
    run.create(&["sh", "-c", script])?;
    let info: Value = serde_json::from_str(&node.ctr(&["container", "info", "a"])?)?;
    let (mut spec, file) = (info["Spec"].clone(), node.path("spec.json"));
    node.ctr(&["container", "rm", "a"])?;
    edit(&mut spec);
    spec["root"]["path"] = node.path("rootfs").to_str().into();
    fs::write(&file, spec.to_string())?;
    let mut ctr = node.command(&["run", "--rm", "--runtime", squeezy_integration::RUNTIME]);
    ctr.arg("--runtime-config-path")
        .arg(node.path("squeezy.toml"));
    Output::of(ctr.arg("--config").arg(file).arg("a"), b"")
}

#[test]
fn an_id_mapped_mount_shows_and_stores_the_ids_inside() -> Result<()> {
    let node = Node::start()?;
    let (dir, root) = (volume(&node, "v")?, node.path("rootfs"));
    on_host(&format!(
        "mkdir -p {root:?}/bin {dir:?}/below; cp /bin/busybox {root:?}/bin; cd {root:?}/bin
         for name in sh stat touch chown xargs; do ln -s busybox $name; done; chown -R 100000:200000 ..
         mount -t tmpfs -o size=1m none {dir:?}/below"
    ))?;
    let range = |host| json!([{"containerID": 0, "hostID": host, "size": 65536}]);
    let mount = |target: &str, option: &str| json!({"destination": target, "type": "bind", "source": dir, "options": ["rbind", option]});
    let mut shifted = mount("/shifted", "rw");
    (shifted["uidMappings"], shifted["gidMappings"]) = (range(100_005), range(200_006));
    let mut following = mount("/following", "ridmap");
    (following["options"].as_array_mut().unwrap()).push("rslave".into());
    let mounts = [
        following,
        mount("/top", "idmap"),
        mount("/all", "ridmap"),
        mount("/plain", "rw"),
        shifted,
    ];
    let with = |mounts: Vec<Value>| {
        move |spec: &mut Value| {
            spec["mounts"]
                .as_array_mut()
                .unwrap()
                .extend(mounts.clone());
            spec["linux"]["namespaces"]
                .as_array_mut()
                .unwrap()
                .push(json!({"type": "user"}));
            spec["linux"]["uidMappings"] = range(100_000);
            spec["linux"]["gidMappings"] = range(200_000);
        }
    };
    let script =
        "stat -c %u:%g /top/of-user /top/below /all/below /plain/of-user /shifted/of-user | xargs
        stat -f -c %b /following/below /all/below | xargs sh -c '[ $0 = $1 ] || echo unmounted'
        echo >/top/of-root; touch /top/new /top/given; chown 7:8 /top/given";
    let said = run_edited(&node, node.run("a"), script, with(mounts.into()))?.success()?;
    assert_eq!(said, "1000:1000 65534:65534 0:0 65534:65534 1005:1006");
    assert_eq!(
        owners(&dir)?,
        "below 0:0 given 7:8 new 0:0 of-root 0:0 of-user 1000:1000"
    );

    let mut overlapping = mount("/bad", "rw");
    let twice = json!([range(1)[0], range(2)[0]]);
    (overlapping["uidMappings"], overlapping["gidMappings"]) = (twice, range(1));
    let refused = run_edited(&node, node.run("a"), "true", with(vec![overlapping]))?;
    assert!(
        refused.stderr.contains("/bad") && refused.stderr.contains("uidMappings"),
        "{refused:?}"
    );
    node.wait_until_empty()
}
