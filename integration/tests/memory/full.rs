//! A VM that has all of its `max_memory`.

use anyhow::Result;
use squeezy_integration::Size;
use squeezy_integration::cri::Cri;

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
