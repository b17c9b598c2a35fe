//! A VM that has all of its `max_memory`.

use anyhow::Result;
use squeezy_integration::cri::Cri;
use squeezy_integration::{Node, Session, Size};

use crate::KILLED;

#[test]
fn a_best_effort_pod_dies_for_one_within_its_limit_and_is_told_why() -> Result<()> {
    let cri = Cri::start()?;
    cri.node.set_config("vm.max_memory = '1Gi'")?;
    let (ours, theirs) = (cri.pod("innocent").run()?, cri.pod("hog").run()?);
    let innocent = ours.container("app", "exec workload 'touch-huge 500' pause");
    let innocent = innocent.limit(Size::mib(768)).start()?;
    innocent.wait_for_log("ok")?;

    // It is the smaller of the two.
    let hog = theirs.container("app", "exec workload 'touch-huge 300' pause");
    let hog = hog
        .resources(|resources| resources.oom_score_adj = 1000)
        .start()?;
    hog.wait_for_log("ok")?;
    innocent.sh("workload 'touch-huge 200' </dev/null")?;

    let status = hog.wait()?;
    assert_eq!((status.exit_code, &*status.reason), (KILLED, "OOMKilled"));
    hog.wait_for_log("the VM is full, it has reached [vm] max_memory (1 GiB)")?;
    assert_eq!(innocent.sh("echo here")?, "here");
    Ok(())
}

#[test]
fn it_dies_for_a_container_that_is_starting_too() -> Result<()> {
    let node = Node::with_config("vm.max_memory = '256Mi'")?;
    let script = "echo 1000 >/proc/self/oom_score_adj; exec workload";
    let mut hog = Session::start(node.run("hog").command(&["sh", "-c", script]))?;
    hog.ask("touch-huge 112")?;
    // Each takes one block, and the VM has 64.
    for n in 0..10 {
        node.run(&format!("new{n}"))
            .limit(Size::mib(32))
            .detach(&[])?;
    }
    assert_eq!(hog.wait()?, KILLED);
    let containers = node.vm()?.containers;
    assert_eq!(containers.iter().filter(|c| c.running).count(), 10);
    Ok(())
}

#[test]
fn a_hog_dies_though_the_kernels_free_memory_is_in_pieces() -> Result<()> {
    let node = Node::with_config("vm.max_memory = '2Gi'")?;
    let mut pair = [node.run("stays").workload()?, node.run("goes").workload()?];
    for turn in 0..400 {
        pair[turn % 2].ask("socket-pairs 1")?;
    }
    assert_eq!(pair[1].finish()?, 0);
    let script =
        "echo 1000 >/proc/self/oom_score_adj; exec workload 'touch-huge 1000' 'touch-huge 1000'";
    assert_eq!(node.run("hog").sh(script)?.code, KILLED);
    pair[0].ask("ping").map(drop)
}
