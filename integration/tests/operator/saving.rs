//! The one figure for the saving.

use anyhow::{Context, Result};
use serde_json::Value;
use squeezy_integration::{Node, SNAPSHOT, Size};

use crate::views::value;
use crate::{json, squeezy};

/// What is held, spent and saved, in bytes.
fn figures(of: &Value) -> Result<[i64; 3]> {
    let [held, spent, saved] = ["held", "spent", "saved"].map(|key| &of[format!("{key}_bytes")]);
    let number = |value: &Value| value.as_i64().with_context(|| of.to_string());
    Ok([number(held)?, number(spent)?, number(saved)?])
}

#[test]
fn a_sleeping_pool_saves_and_a_small_one_costs() -> Result<()> {
    let node = Node::with_sleep(3600, "")?;
    let mut large = node.run("large").workload()?;
    let _small = node.run("small").in_pool("small").workload()?;
    large.ask("touch 400")?;
    let [held, spent, _] = figures(&json("ls")?["pools"][0])?;
    assert!(held >= 400 << 20 && spent > held, "{held} {spent}");
    squeezy("sleep large")?.success()?;

    let report = json("top --count 1")?;
    let pools = [figures(&report["pools"][0])?, figures(&report["pools"][1])?];
    for (index, [held, spent, saved]) in pools.into_iter().enumerate() {
        let vm = &report["vms"][index];
        assert_eq!(report["pools"][index]["pool"], vm["pool"]);
        assert_eq!(
            (Some(spent), saved),
            (vm["host_bytes"].as_i64(), held - spent)
        );
    }
    assert!(
        pools[0][0] >= 400 << 20 && pools[0][2] > 100 << 20,
        "{report}"
    );
    assert!(pools[1][2] < -(32 << 20), "{report}");
    let sums = [0, 1, 2].map(|column| pools[0][column] + pools[1][column]);
    assert_eq!(figures(&report["saving"])?, sums);

    squeezy("top --count 1 | grep -E '^default:small .* -[0-9.]+ MiB$'")?.success()?;
    squeezy("top --count 1 | grep -E '^Host memory: .* Saved: '")?.success()?;
    let metrics =
        squeezy("metrics | grep -e ^squeezy_node -e 'pool=\"default:small\"'")?.success()?;
    assert!(value(&metrics, "pool_saved_bytes")? < 0.0);
    let node_has = |name| value(&metrics, &format!("node_{name}_bytes"));
    assert_eq!(node_has("saved")?, node_has("held")? - node_has("spent")?);
    Ok(())
}

#[test]
fn each_replica_holds_the_heap_that_it_shares_and_sleeps_with_it() -> Result<()> {
    let node = Node::start()?;
    node.set_config(&(node.sleep_config(3600)? + &node.snapshots_config()))?;
    let start = |id| {
        let run = node.run(id).annotation(SNAPSHOT, "true");
        run.detach(&["workload", "touch-all 64", "serve 80"])
    };
    start("first")?;
    node.wait_for_snapshots(1)?;
    start("second")?;
    start("third")?;
    let vm = &json("ls")?["vms"][0];
    let mib = |key: &str| {
        vm[key]
            .as_u64()
            .map(|bytes| bytes >> 20)
            .unwrap_or_default()
    };
    assert!(mib("charged_bytes") < 128, "{vm}");
    assert!((192..224).contains(&mib("held_bytes")), "{vm}");

    squeezy("sleep second")?.success()?;
    squeezy("sleep third")?.success()?;
    for replica in [node.container("second")?, node.container("third")?] {
        assert!(replica.on_disk >= Size::mib(64), "{replica:?}");
    }
    Ok(())
}
