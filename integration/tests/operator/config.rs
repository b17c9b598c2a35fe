//! `squeezy config`, and the same file as containers meet it.

use anyhow::Result;
use squeezy_integration::Size;
use squeezy_integration::cri::Cri;

use crate::cloud_hypervisor::bare_node;
use crate::{check, failure, json};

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
