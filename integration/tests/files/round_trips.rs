//! How many requests each small operation sends to the host. Unlike a time, that has no noise.

use anyhow::Result;
use squeezy_integration::cri::Cri;

use crate::IDLE;

const COUNT: u32 = 200;

#[test]
fn small_operations_take_few_requests() -> Result<()> {
    let cri = Cri::start()?;
    // For a create, a read, an unlink and an append.
    for (disks, dir, most) in [
        ("none", "/v", [4, 4, 1, 1]),
        ("none", "/tmp", [6, 4, 1, 1]),
        ("roots", "/tmp", [0, 0, 0, 0]),
    ] {
        cri.node
            .set_config(&format!("vm.scratch_disk = '{disks}'"))?;
        let pod = cri.pod("pod").run()?;
        let container = pod
            .container("app", IDLE)
            .mount(&pod.volume("csi", "v")?, "/v")
            .start()?;
        let script = format!(
            "count() {{ cat /sys/fs/virtiofs/*/requests | awk '{{ sum += $1 }} END {{ print sum }}'; }}
             mkdir {dir}/d; count >/dev/null
             for verb in create read unlink append; do
                 before=$(count); workload \"many $verb {dir}/d {COUNT}\" </dev/null | grep -q ^ok || exit 1
                 echo $(( ($(count) - before) / {COUNT} ))
             done"
        );
        let counts = container.sh(&script)?;
        let counts: Vec<u32> = counts.lines().map(str::parse).collect::<Result<_, _>>()?;
        println!("{dir} with {disks}: {counts:?}");
        let is_within =
            counts.len() == 4 && counts.iter().zip(most).all(|(count, most)| *count <= most);
        assert!(is_within, "{dir} with {disks}: {counts:?}");
        pod.remove()?;
    }
    Ok(())
}
