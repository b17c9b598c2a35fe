//! Which generators of random numbers are copied into a snapshot's replicas. The table in
//! `docs/pods/snapshots.md` must say the same.

use std::collections::BTreeMap;

use anyhow::{Context, Result};
use squeezy_integration::image::{DEBIAN, Image};
use squeezy_integration::{Node, SNAPSHOT, SNAPSHOT_AT, on_host, source};

use crate::offline;

/// Each uses its generators, asks for a snapshot, and then prints a line for each generator: its
/// name, a tab and a number. The names of those that it has reseeded start with `reseeded`.
const PROGRAMS: [&[&str]; 4] = [
    &["python3", "/tests/twins/twins.py"],
    &["node", "/tests/twins/twins.js"],
    &["java", "-cp", "/built", "Twins"],
    &["/built/twins"],
];

fn numbers(node: &Node, id: &str, program: &[&str]) -> Result<BTreeMap<String, String>> {
    let run = offline(node, id, false)?.annotation(SNAPSHOT, id);
    let run = run.annotation(SNAPSHOT_AT, "program");
    run.flags(&node.volume("built", "ro")?)
        .flags(&["--null-io"])
        .detach(program)?;
    let read = || node.exec(id, "cat /tmp/numbers")?.success();
    let text = squeezy_integration::within(crate::TIMEOUT, read)?;
    node.remove(id)?;
    let lines = text.lines().filter_map(|line| line.split_once('\t'));
    Ok(lines
        .map(|(name, number)| (name.into(), number.into()))
        .collect())
}

#[test]
fn the_manual_knows_which_generators_are_copied() -> Result<()> {
    let node = Node::start()?;
    node.set_config(&node.snapshots_config())?;
    node.import(&Image::debian()?, "default")?;
    let javac = offline(&node, "javac", true)?
        .image(DEBIAN)
        .flags(&node.volume("built", "rw")?);
    javac
        .sh("javac -d /built /tests/twins/Twins.java")?
        .success()?;
    let (go, built) = (
        squeezy_integration::built("go/twins/twins")?,
        node.path("built"),
    );
    on_host(&format!("cp {go:?} {built:?}"))?;

    let manual = std::fs::read_to_string(source("docs/pods/snapshots.md")?)?;
    for (index, program) in PROGRAMS.into_iter().enumerate() {
        let [first, one, other] =
            ["a", "b", "c"].map(|id| numbers(&node, &format!("{id}{index}"), program));
        let (first, mut one, other) = (first?, one?, other?);
        assert_eq!([&first["start"], &other["start"]], ["cold", "restored"]);
        assert_eq!(one.remove("start").as_deref(), Some("restored"));
        for (name, number) in one {
            let is_copied = number == other[&name] || number == first[&name];
            println!("{name}: copied: {is_copied}");
            if name.starts_with("reseeded") {
                assert!(!is_copied, "{name}");
                continue;
            }
            let is_its = |line: &&str| line.starts_with('|') && line.contains(&format!("`{name}`"));
            let row = manual
                .lines()
                .find(is_its)
                .with_context(|| format!("no row for {name}"))?;
            assert_eq!(row.contains("**copied**"), is_copied, "{name}: {row}");
        }
    }
    Ok(())
}
