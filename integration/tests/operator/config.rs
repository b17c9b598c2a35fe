//! `squeezy config`, and the same file as containers meet it.

use anyhow::Result;
use squeezy_integration::Size;
use squeezy_integration::cri::Cri;

use crate::cloud_hypervisor::bare_node;
use crate::views::value;
use crate::{check, failure, json, squeezy};

#[test]
fn a_mistake_reads_the_same_everywhere_and_a_pool_gets_its_own_settings() -> Result<()> {
    let cri = Cri::start()?;
    let (node, path) = (&cri.node, cri.node.path("squeezy.toml"));
    let command = format!("config --config {path:?}");
    std::fs::write(&path, "\u{feff}[vm]\r\n\r\nmax_memroy = '1Gi'\r\n")?;
    let expected =
        "squeezy.toml:3: unknown key vm.max_memroy: the nearest valid one is vm.max_memory";
    for said in [
        failure(&command, 1)?,
        node.run("a").sh("true")?.stderr,
        cri.pod("a").run().err().unwrap().to_string(),
    ] {
        assert!(said.contains(expected), "{said}");
    }

    node.set_config("vm.max_memory = '2 GiB'\npools.'k8s.io/*'.vm.max_memory = '1gib'")?;
    let effective = json(&command)?;
    assert_eq!(effective["vm"]["max_memory"], "2Gi");
    assert_eq!(effective["pools"]["k8s.io/*"]["vm"]["idle_seconds"], 120);
    cri.pod("b").run()?;
    assert_eq!(node.vm()?.max_memory, Size::mib(1024));
    Ok(())
}

#[test]
fn with_no_config_and_no_kvm_a_pod_is_refused_and_told_how_to_emulate() -> Result<()> {
    let node = bare_node()?;
    std::fs::write(node.path("squeezy.toml"), "")?;
    let refused = node.run("a").sh("true")?;
    for words in ["no KVM: the CPU has neither", "accelerator = \"emulation\""] {
        assert!(
            refused.code != 0 && refused.stderr.contains(words),
            "{refused:?}"
        );
    }
    node.wait_until_gone()?;
    assert_eq!(json("ls")?["failed_vms"], serde_json::json!([]));
    assert!(failure(&check::command(&node), 1)?.contains("these checks failed: KVM"));
    node.set_config("vm.accelerator = 'emulation'")?;
    node.run("a").sh("true")?.success().map(drop)
}

#[test]
fn after_a_typo_a_running_pod_keeps_its_settings_and_a_new_one_is_refused() -> Result<()> {
    let cri = Cri::start()?;
    let node = &cri.node;
    let metric = |name| value(&squeezy("metrics")?.success()?, name);
    let good = "security.privileged_pools = ['k8s.io/*']\nvm.sysctls.vm.max_map_count = 77777";
    node.set_config(good)?;
    let (pod, errors) = (
        cri.pod("old").security(|it| it.privileged = true).run()?,
        metric("config_errors_total")?,
    );
    assert_eq!(metric("config_valid")?, 1.0);

    for (index, typo) in [
        "vm.scratch_dsik = 'all'",
        "[vm",
        &format!("{good}\nvm.cpus = 0"),
    ]
    .iter()
    .enumerate()
    {
        node.set_config(typo)?;
        assert_eq!(metric("config_valid")?, 0.0, "{typo}");
        assert!(failure(&check::command(node), 1)?.contains("failed: config"));
        // Only a privileged pool allows this, which the defaults would not.
        let again = pod.container(&format!("again{index}"), "sysctl -n vm.max_map_count");
        assert_eq!(again.security(|it| it.privileged = true).output()?, "77777");
        assert!(cri.pod(&format!("new{index}")).run().is_err());
    }
    assert_eq!(metric("config_errors_total")?, errors + 3.0);
    node.logged(&["the pod keeps its settings", "scratch_dsik"])?;
    assert!(pod.is_ready()? && node.vm()?.pods == 1);

    node.set_config(good)?;
    assert_eq!(metric("config_valid")?, 1.0);
    cri.pod("new").run().map(drop)
}

#[test]
fn a_file_of_any_shape_gets_one_short_line() -> Result<()> {
    let dir = tempfile::tempdir()?;
    let path = dir.path().join("config.toml");
    let nested = format!("{{{} = ", ["a"; 70].join(".")).repeat(70);
    let pools = String::from_iter((0..9999).map(|n| format!("pools.{n} = {{}}\n")));
    let inherited = format!("vm.sysctls.a.b = '{}'\n{pools}", "1".repeat(4000));
    for (text, cause) in [
        (
            format!("[vm.sysctls]\na = {nested}1{}", "}".repeat(70)),
            "32 deep",
        ),
        (format!("vm.kernel = '/{}'", "k".repeat(1 << 19)), "8 KiB"),
        (format!("vm.kernel = '/{}'", "k".repeat(1 << 20)), "1 MiB"),
        (inherited, "more than 8 MiB"),
    ] {
        std::fs::write(&path, text)?;
        let said = failure(&format!("config --config {path:?}"), 1)?;
        assert!(said.contains(cause) && said.len() < 200, "{said}");
        let metrics = squeezy(&format!("metrics --config {path:?}"))?.success()?;
        assert_eq!(value(&metrics, "config_valid")?, 0.0);
    }
    Ok(())
}
