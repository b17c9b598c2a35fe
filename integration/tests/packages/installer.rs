//! The DaemonSet's image, run as its pod would be. `tests/cluster` runs the DaemonSet itself.

use std::fs;

use anyhow::{Result, ensure};
use containerd_client::types::v1::Status;
use squeezy_config::DEFAULT_PATH;
use squeezy_integration::cri::Cri;
use squeezy_integration::packages::Mounts;
use squeezy_integration::{Containerd, Node, installer};

/// The node's path for the file that the chart's value `config` becomes.
const VALUE: &str = "value.toml";

/// Returns what it printed, and how often it restarted containerd.
fn run(node: &Node, action: &str) -> Result<(String, usize)> {
    let (log, flags) = (node.path("installer.log"), installer::flags(node));
    let _ = fs::remove_file(&log);
    let uri = format!("file://{}", log.display());
    let value = node.path(VALUE);
    let mount = format!("type=bind,src={},dst=/value,options=bind", value.display());
    let mut command = vec![
        "run",
        "--detach",
        "--privileged",
        "--with-ns",
        "pid:/proc/1/ns/pid",
    ];
    command.extend(
        value
            .exists()
            .then_some(["--mount", &mount])
            .into_iter()
            .flatten(),
    );
    command.extend([
        "--log-uri",
        &uri,
        "--",
        installer::IMAGE,
        "a",
        "/squeezy-installer",
        action,
    ]);
    command.extend(flags.iter().map(String::as_str));
    command.extend(value.exists().then_some("--squeezy-config=/value"));
    node.ctr(&command)?;
    let restarts = installer::serve_restarts(node, || {
        ensure!(node.tasks()?.get("a")?.status() == Status::Stopped);
        Ok(())
    })?;
    node.remove("a")?;
    Ok((fs::read_to_string(log)?, restarts))
}

fn succeeds(node: &Node, action: &str, restarts: usize) -> Result<()> {
    let outcome = run(node, action)?;
    ensure!(
        outcome.0.ends_with("Done.\n") && outcome.1 == restarts,
        "{outcome:?}"
    );
    Ok(())
}

#[test]
fn it_installs_twice_and_is_undone() -> Result<()> {
    let cri = Cri::new(installer::bare(Containerd::default()))?;
    let (node, config) = (&cri.node, cri.node.path("containerd.toml"));
    installer::import(node, "default")?;
    let _config = installer::ask_for_emulation(node)?;
    let theirs = fs::read_to_string(&config)? + "# A comment of the user's.";
    fs::write(&config, &theirs)?;

    succeeds(node, "install", 1)?;
    cri.wait_until_up()?;
    assert!(fs::read_to_string(&config)?.starts_with(&theirs));
    let pod = cri.pod("pod").run()?;
    cri.pod("as-before").on("runc").run()?;
    succeeds(node, "install", 0)?;
    assert!(run(node, "uninstall")?.0.contains("still has pods"));
    assert_eq!(pod.container("app", "exit 7").start()?.wait()?.exit_code, 7);

    cri.remove_all_pods()?;
    node.wait_until_empty()?;
    succeeds(node, "uninstall", 1)?;
    succeeds(node, "uninstall", 0)?;
    assert_eq!(fs::read_to_string(&config)?, theirs);
    assert!(!node.path("opt").exists());
    cri.wait_until_up()?;
    node.wait_until_gone()
}

#[test]
fn it_refuses_a_node_that_would_emulate_unasked() -> Result<()> {
    let node = Node::new(installer::bare(Containerd::default()), "")?;
    installer::import(&node, "default")?;
    let mut mounts = Mounts::default();
    if fs::exists("/dev/kvm")? {
        mounts.add("/dev/kvm".as_ref(), "--bind -o ro /etc/passwd")?;
    }
    let before = fs::read_to_string(node.path("containerd.toml"))?;
    let (said, restarts) = run(&node, "install")?;
    let is_clear = said.contains("cannot isolate pods") && said.contains("= \"emulation\"");
    assert!(is_clear && restarts == 0, "{said}");
    assert_eq!(fs::read_to_string(node.path("containerd.toml"))?, before);
    Ok(())
}

#[test]
fn the_charts_config_reaches_the_node_only_if_it_boots_and_replaces_none_of_its_own() -> Result<()>
{
    let node = &Node::new(installer::bare(Containerd::default()), "")?;
    installer::import(node, "default")?;
    let _etc = installer::ask_for_emulation(node)?;
    let (own, good) = (
        fs::read_to_string(DEFAULT_PATH)?,
        "vm.accelerator = 'emulation'\nvm.cpus = 1\n",
    );
    fs::write(node.path(VALUE), good)?;
    assert!(run(node, "install")?.0.contains("this node has its own"));
    assert_eq!(fs::read_to_string(DEFAULT_PATH)?, own);
    fs::remove_file(DEFAULT_PATH)?;
    succeeds(node, "install", 1)?;
    let installed = fs::read_to_string(DEFAULT_PATH)?;
    assert!(installed.starts_with(good), "{installed}");

    for (mistake, cause) in [
        ("vm.cpu = 1", ":3: unknown key"),
        ("pools.a.vm.sysctls.vm.no = 1", "for the pool a"),
    ] {
        fs::write(node.path(VALUE), format!("{good}{mistake}"))?;
        let (said, restarts) = run(node, "install")?;
        assert!(said.contains(cause) && restarts == 0, "{said}");
        assert_eq!(fs::read_to_string(DEFAULT_PATH)?, installed);
    }
    succeeds(node, "uninstall", 1)?;
    assert_eq!(fs::read_dir("/etc/squeezy")?.count(), 0);
    Ok(())
}
