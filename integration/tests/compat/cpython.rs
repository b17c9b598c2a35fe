//! The modules of CPython's test suite that touch the operating system.

use std::collections::BTreeMap;

use anyhow::{Context, Result, ensure};
use squeezy_integration::image::Image;
use squeezy_integration::{Node, Session, Size, together};

use crate::{TIMEOUT, listed, offline};

/// For each case, nothing if it passed, or else what became of it.
type Outcomes = BTreeMap<String, Option<String>>;

fn run(node: &Node, on_runc: bool, module: &str) -> Result<Outcomes> {
    let id = if on_runc { "runc" } else { "squeezy" };
    let run = offline(node, id, on_runc)?.limit(Size::mib(2048));
    let command = ["python3", "/tests/cpython.py", module];
    let mut suite = Session::start(run.flags(&["--rm"]).command(&command))?;
    let mut outcomes = Outcomes::new();
    loop {
        let line = suite
            .line_within(TIMEOUT)
            .with_context(|| format!("on {id}"))?;
        match line.split(' ').collect::<Vec<_>>()[..] {
            ["finished"] => return suite.wait().map(|_| outcomes),
            ["passed", name] => _ = outcomes.entry(name.into()).or_default(),
            ["error" | "failure" | "skipped", name, ..] => {
                _ = outcomes.insert(name.into(), Some(line.clone()))
            }
            _ => anyhow::bail!("on {id}: {line}"),
        }
    }
}

/// Each case that passes on runc must pass on Squeezy.
fn compare(module: &str) -> Result<()> {
    let node = Node::start()?;
    node.import(&Image::debian()?, "default")?;
    let both = together(&[true, false], |on_runc| run(&node, *on_runc, module))?;
    let passed = both[0].iter().filter(|(_, outcome)| outcome.is_none());
    let passed: Vec<_> = passed.map(|(name, _)| name).collect();
    ensure!(!passed.is_empty(), "nothing passed on runc: {:?}", both[0]);

    let mut differences = passed.clone();
    let keep_failed = |names: &mut Vec<&String>, ours: &Outcomes| {
        names.retain(|name| ours.get(*name) != Some(&None));
        names
            .iter()
            .for_each(|name| println!("{name}: {:?}", ours.get(*name)));
    };
    keep_failed(&mut differences, &both[1]);
    // Some cases allow a fixed time, which an emulated guest can miss while runc runs beside it.
    if !listed::unlisted(&differences)?.is_empty() {
        println!("again, with nothing beside it");
        keep_failed(&mut differences, &run(&node, false, module)?);
    }
    let (all, theirs) = (both[0].len(), passed.len());
    println!(
        "{module}: of {all} cases, runc passes {theirs} and Squeezy {} of those",
        theirs - differences.len()
    );
    listed::require(&differences)
}

macro_rules! modules {
    ($($module:ident)*) => {$(
        #[test]
        fn $module() -> Result<()> {
            compare(stringify!($module))
        }
    )*};
}

modules! {
    test_fcntl test_mmap test_os test_posix test_pty test_resource test_shutil test_signal
    test_socket test_subprocess test_tempfile
}
