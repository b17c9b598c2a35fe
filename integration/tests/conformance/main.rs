//! critest, on runc and then on Squeezy, under each line of containerd.

mod images;

use std::collections::BTreeMap;
use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};
use serde_json::Value;
use squeezy_integration::cri::{Cri, setup};
use squeezy_integration::{Containerd, built, eventually, installer, on_host};

/// These pull from public registries, or need an NRI plugin.
const NOT_RUN: &str = "Image Manager|Image Consistency|Image Identifier|Image Volume|NRI";

/// Parts of the names of cases that runc passes and a VM cannot. `docs/reference/compatibility.md` says why.
const EXPECTED_FAILURES: [&str; 5] = [
    "HostPID",
    "HostIpc is true",
    "HostNetwork is true",
    "portforward in host network",
    "mount with 'rshared'",
];

/// critest gives each pod a namespace of its own, and so a VM.
const CONFIG: &str = "vm.idle_seconds = 0\nsecurity.privileged_pools = ['k8s.io/*']";

/// For each case that ran: why it failed, if it did.
fn critest(cri: &Cri, handler: &str) -> Result<BTreeMap<String, Option<String>>> {
    let report = cri.node.path(&format!("{handler}.json"));
    let socket = format!("unix://{}", cri.node.path("containerd.sock").display());
    let mut critest = Command::new("timeout");
    critest.arg("40m").arg(built("go/critest/critest")?);
    critest.args(["-runtime-endpoint", &socket, "-runtime-handler", handler]);
    // An image that has no stand-in is sought here, and not on the internet.
    critest.args(["-registry-prefix", "localhost:1", "-ginkgo.skip", NOT_RUN]);
    critest.arg("-ginkgo.json-report").arg(&report);
    critest.env("TMPDIR", cri.node.path(""));
    critest
        .stdout(Stdio::null())
        .stderr(Stdio::null())
        .status()?;

    let report = std::fs::read(report).context("critest left no report")?;
    let report: Value = serde_json::from_slice(&report)?;
    let cases = report[0]["SpecReports"].as_array().context("no cases")?;
    let ran = |case: &&Value| case["LeafNodeType"] == "It" && case["State"] != "skipped";
    let outcome = |case: &Value| {
        let groups = case["ContainerHierarchyTexts"]
            .as_array()
            .into_iter()
            .flatten();
        let parts = groups
            .chain([&case["LeafNodeText"]])
            .filter_map(Value::as_str);
        let failure = (case["State"] != "passed").then(|| case["Failure"]["Message"].to_string());
        (parts.collect::<Vec<_>>().join(" "), failure)
    };
    Ok(cases.iter().filter(ran).map(outcome).collect())
}

/// Returns the names of the cases that both pass.
fn compare(containerd: Containerd) -> Result<Vec<String>> {
    let cri = Cri::new(containerd)?;
    cri.node.set_config(CONFIG)?;
    let _config = installer::link_config(&cri.node)?;
    // A user namespace of runc's must reach its root.
    on_host(&format!("chmod o+x {:?}", cri.node.path("")))?;
    images::import(&cri.node)?;
    let (runc, ours) = (critest(&cri, "runc")?, critest(&cri, "squeezy")?);

    let (mut by_runc, mut by_both, mut surprises) = (0, Vec::new(), Vec::new());
    for (name, failure) in &runc {
        if let Some(failure) = failure {
            println!("runc fails {name}: {failure:.300}");
            continue;
        }
        by_runc += 1;
        let is_expected = EXPECTED_FAILURES.iter().any(|part| name.contains(part));
        match ours.get(name) {
            Some(None) if is_expected => surprises.push(format!("{name}: it passes")),
            Some(None) => by_both.push(name.clone()),
            Some(Some(why)) if is_expected && why.contains("is not supported") => {}
            failure => surprises.push(format!("{name}: {failure:?}")),
        }
    }
    println!(
        "Of {} cases, runc passes {by_runc}, and Squeezy {} of those.",
        runc.len(),
        by_both.len()
    );
    ensure!(
        by_runc * 4 > runc.len() * 3,
        "runc fails too many to be a reference"
    );
    ensure!(surprises.is_empty(), "{}", surprises.join("\n"));
    cri.remove_all_pods()?;
    eventually(|| {
        ensure!(cri.node.vms()?.is_empty(), "a VM is left");
        Ok(())
    })?;
    Ok(by_both)
}

#[test]
fn containerd_of_the_system() -> Result<()> {
    compare(Containerd::default()).map(drop)
}

#[test]
fn containerd_1_7() -> Result<()> {
    compare(Containerd::built_from("containerd-1.7")?).map(drop)
}

#[test]
fn containerd_2() -> Result<()> {
    let mut passed = compare(setup::newest()?)?;
    passed.retain(|name| name.contains("UserNamespaces"));
    let has_pod = passed
        .iter()
        .any(|name| name.ends_with("NamespaceMode_POD"));
    ensure!(has_pod, "of user namespaces, both pass only {passed:?}");
    Ok(())
}
