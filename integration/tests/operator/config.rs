//! `squeezy config`, and the same file as containers meet it.

use anyhow::Result;
use squeezy_integration::Size;
use squeezy_integration::cri::Cri;

use crate::{failure, json};

#[test]
fn a_mistake_reads_the_same_everywhere_and_a_pool_gets_its_own_settings() -> Result<()> {
    let cri = Cri::start()?;
    let (node, path) = (&cri.node, cri.node.path("squeezy.toml"));
    let command = format!("config --config {path:?}");
    node.set_config("\u{feff}[vm]\r\n\r\nmax_memroy = '1Gi'\r\n")?;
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
