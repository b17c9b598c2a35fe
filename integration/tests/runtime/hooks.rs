//! OCI hooks, as nerdctl uses them.

use std::fs;

use anyhow::{Result, ensure};
use nix::sys::signal::Signal;
use serde_json::{Value, json};
use squeezy_integration::{Node, eventually, host, http, on_host};

fn hook(node: &Node, script: &str) -> Value {
    let env = [
        "PATH=/usr/bin:/usr/sbin:/bin:/sbin".into(),
        format!("DIR={}", node.path("").display()),
    ];
    json!([{"path": "/bin/sh", "args": ["sh", "-ec", script], "env": env}])
}

fn set_hooks(node: &Node, id: &str, hooks: Value) -> Result<()> {
    node.tasks()?.edit_spec(id, |spec| spec["hooks"] = hooks)
}

fn start(node: &Node, id: &str) -> Result<String> {
    node.ctr(&["task", "start", "--detach", id])
}

/// What each hook was told, in order.
fn states(node: &Node, on_runc: bool) -> Result<Vec<String>> {
    let run = node.run("a").on_runc(on_runc);
    run.annotation("key", "a value").create(&["true"])?;
    let kinds = ["prestart", "createRuntime", "poststart", "poststop"];
    let hooks = kinds.map(|kind| (kind, hook(node, &format!("echo {kind} $(cat) >>$DIR/seen"))));
    set_hooks(node, "a", Value::from_iter(hooks))?;
    start(node, "a")?;
    let pid = node.tasks()?.get("a")?.pid;
    node.tasks()?.wait("a")?;
    node.ctr(&["task", "delete", "a"])?;
    node.ctr(&["container", "delete", "a"])?;

    let seen = fs::read_to_string(node.path("seen"))?;
    fs::remove_file(node.path("seen"))?;
    let describe = |(kind, state): (&str, &str)| {
        let state: Value = serde_json::from_str(state)?;
        let [id, bundle, annotations] = ["id", "bundle", "annotations"].map(|key| &state[key]);
        Ok(format!(
            "{kind} {id} {bundle} {annotations} {}",
            state["pid"] == pid
        ))
    };
    seen.lines()
        .filter_map(|line| line.split_once(' '))
        .map(describe)
        .collect()
}

#[test]
fn hooks_run_on_the_host_as_on_runc() -> Result<()> {
    let node = Node::start()?;
    let ours = states(&node, false)?;
    assert_eq!(ours.len(), 4);
    assert_eq!(ours, states(&node, true)?);
    node.wait_until_empty()
}

#[test]
fn a_failed_or_late_hook_is_named_and_poststop_still_runs() -> Result<()> {
    let node = Node::start()?;
    let mut late = hook(&node, "exec sleep 999");
    late[0]["timeout"] = 1.into();
    for (id, kind, hook, cause) in [
        (
            "a",
            "createRuntime",
            hook(&node, "echo no luck; exit 3"),
            "3: no luck",
        ),
        ("b", "prestart", late, "did not finish in 1s"),
        (
            "c",
            "prestart",
            json!([{"path": "/no/hook"}]),
            "\"/no/hook\": No such file",
        ),
    ] {
        node.run(id).create(&["true"])?;
        let poststop = self::hook(&node, &format!("echo ran >>$DIR/{id}"));
        set_hooks(&node, id, json!({kind: hook, "poststop": poststop}))?;
        let error = node.tasks()?.create(id, &node.path("log")).unwrap_err();
        assert!(
            error.to_string().replace('\\', "").contains(cause),
            "{error}"
        );
        node.wait_until_empty()?;
        assert_eq!(fs::read_to_string(node.path(id))?, "ran\n");
    }
    Ok(())
}

#[test]
fn poststop_runs_when_the_shim_is_killed() -> Result<()> {
    let node = Node::start()?;
    node.run("a").create(&[])?;
    set_hooks(
        &node,
        "a",
        json!({"poststop": hook(&node, "echo ran >>$DIR/seen")}),
    )?;
    start(&node, "a")?;
    host::signal(node.tasks()?.shim("a")?, Signal::SIGKILL)?;
    node.wait_until_empty()?;
    eventually(|| {
        ensure!(fs::read_to_string(node.path("seen"))? == "ran\n");
        Ok(())
    })
}

#[test]
fn a_hook_gives_a_network_and_hosts_that_stay_live() -> Result<()> {
    let node = Node::start()?;
    let hosts = node.path("hosts");
    fs::write(&hosts, "")?;
    let mount = format!(
        "type=bind,src={},dst=/etc/hosts,options=bind",
        hosts.display()
    );
    let serve = "cp /etc/hosts /tmp/index.html; exec httpd -f -h /tmp";
    node.run("a")
        .flags(&["--mount", &mount])
        .create(&["sh", "-c", serve])?;
    // Like nerdctl's, it leaves a process behind.
    let connect = r#"pid=$(sed 's/.*"pid":\([0-9]*\).*/\1/')
        ip link add hooked type veth peer name eth0 netns $pid
        ip address add 10.77.0.1/24 dev hooked; ip link set hooked up
        nsenter -n/proc/$pid/ns/net sh -c 'ip address add 10.77.0.2/24 dev eth0; ip link set eth0 up'
        echo 10.77.0.2 self >$DIR/hosts
        sleep 999 & echo $! >$DIR/left"#;
    let poststop = hook(&node, "kill $(cat $DIR/left)");
    set_hooks(
        &node,
        "a",
        json!({"createRuntime": hook(&node, connect), "poststop": poststop}),
    )?;
    start(&node, "a")?;
    assert_eq!(
        eventually(|| http::get("10.77.0.2:80".parse()?, "/"))?,
        "10.77.0.2 self"
    );

    fs::write(&hosts, "10.77.0.1 gateway\n")?;
    eventually(|| node.exec("a", "ping -c 1 gateway")?.success())?;

    // Its address may be given to another before its task is deleted.
    node.kill("a")?;
    eventually(|| on_host("! ip link show hooked"))?;
    node.ctr(&["task", "delete", "a"])?;
    node.wait_until_empty()
}
