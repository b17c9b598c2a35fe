//! The devices of a privileged container: those that reach no hardware and no other pod's data.

use oci_spec::runtime::Linux;
use serde_json::{Value, from_value, json};
use squeezy_error::{Context, Result};

use crate::storage::loop_slot::LoopSlot;

/// How many loop devices the container has to itself.
const LOOP_DEVICES: usize = 8;
const LOOP_MAJOR: i32 = 7;
/// Each character device's name, numbers and mode.
const SHARED: [(&str, i32, i32, u32); 4] = [
    ("fuse", 10, 229, 0o666),
    ("kmsg", 1, 11, 0o644),
    ("loop-control", 10, 237, 0o660),
    ("net/tun", 10, 200, 0o666),
];

/// Makes the container's loop devices. This blocks.
pub fn reserve() -> Result<Vec<LoopSlot>> {
    let slots = std::iter::repeat_with(|| LoopSlot::new().context("make a loop device"));
    slots.take(LOOP_DEVICES).collect()
}

/// Gives the container these devices, and no others besides every container's.
pub fn grant(linux: &mut Linux, loops: &[LoopSlot]) -> Result<()> {
    let device = |name: &str, kind: &str, major: i32, minor: i32, mode: u32| {
        json!({
            "path": format!("/dev/{name}"), "type": kind, "major": major, "minor": minor,
            "fileMode": mode, "allow": true, "access": "rwm",
        })
    };
    let shared = SHARED.map(|(name, major, minor, mode)| device(name, "c", major, minor, mode));
    let loops = (loops.iter()).map(|it| device(&it.name(), "b", LOOP_MAJOR, it.number, 0o660));
    // Each object has the fields of a device, and those of its rule.
    let all = Vec::from_iter(shared.into_iter().chain(loops));
    let rules = [json!({"allow": false, "access": "rwm"})].into_iter();
    let rules = from_value(Value::from_iter(rules.chain(all.clone())));
    linux.set_devices(from_value(all.into()).context("describe the devices")?);
    let resources = linux.resources_mut().get_or_insert_default();
    resources.set_devices(rules.context("describe the devices")?);
    Ok(())
}
