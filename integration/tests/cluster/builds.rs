//! The manual's jobs for a CI runner, on Squeezy and on runc.

use std::time::Duration;

use anyhow::{Result, ensure};
use serde_json::Value;
use squeezy_integration::cluster::Cluster;
use squeezy_integration::image::Image;
use squeezy_integration::{source, within};

use crate::kubectl::cluster;

/// Runs a manifest's job to its end, and returns what it has printed after its image's id.
fn run(cluster: &Cluster, job: &Value) -> Result<String> {
    let name = job["metadata"]["name"].as_str().unwrap();
    cluster.apply(job)?;
    let state = within(Duration::from_secs(900), || {
        let status = &cluster.json(&format!("get job {name} -o json"))?["status"];
        ensure!(
            status["succeeded"] == 1 || status["failed"] == 1,
            "{status}"
        );
        Ok(status["succeeded"] == 1)
    });
    let log = |flags| {
        cluster.kubectl(&format!(
            "logs job/{name} {flags} 2>&1 | grep -v level=info || :"
        ))
    };
    let pods = || cluster.kubectl(&format!("describe pods -l job-name={name}"));
    ensure!(
        matches!(state, Ok(true)),
        "{}\n{}",
        log("--all-containers")?,
        pods()?
    );
    let log = log("-c job")?;
    Ok(log.split_once("storage: ").map_or(&*log, |it| it.1).into())
}

fn compare(name: &str, config: &str, expected: &str) -> Result<()> {
    let cluster = cluster()?;
    cluster.node().set_config(config)?;
    let image = Image::debian_named("docker.io/library/ci-tools:1")?;
    cluster.node().import(&image, "k8s.io")?;
    let manifest = source(&format!("deploy/ci/{name}.yaml"))?;
    let mut job = cluster.json(&format!("create --dry-run=client -o json -f {manifest:?}"))?;
    // dockerd gives its containers the OOM score 0. To come down to that from a usual pod's score
    // takes CAP_SYS_RESOURCE, which not every test machine can give a privileged container.
    job["spec"]["template"]["spec"]["priorityClassName"] = "system-node-critical".into();
    assert_eq!(run(&cluster, &job)?, expected);
    // The job's pod still exists, and has ended.
    cluster.node().wait_until_empty()?;

    job["metadata"]["name"] = "on-runc".into();
    job["spec"]["template"]["spec"]["runtimeClassName"].take();
    assert_eq!(run(&cluster, &job)?, expected);
    cluster.history.ensure_restarts(&[])
}

#[test]
fn dockerd_builds_and_runs_an_image() -> Result<()> {
    let config = "security.privileged_pools = ['k8s.io/default']";
    compare("docker", config, "overlay2\n/built")
}

#[test]
fn buildah_builds_and_runs_an_image_with_no_privilege() -> Result<()> {
    compare("buildah", "", "overlay\n/built 0:0\n/busybox 5:6")
}
