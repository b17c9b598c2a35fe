//! What Helm makes of the chart. `tests/cluster` installs it.

use anyhow::Result;
use squeezy_integration::{Output, built, installer, on_host, source};

/// `rest` is as typed in a shell.
fn helm(verb: &str, rest: &str) -> Result<Output> {
    let (helm, chart) = (built("tools/helm")?, source("deploy/chart")?);
    Output::of_script(&format!("HOME=/run {helm:?} {verb} {chart:?} {rest}"))
}

#[test]
fn the_plain_manifests_are_the_charts() -> Result<()> {
    let dir = tempfile::tempdir()?;
    let (made, script, deploy) = (dir.path(), source("hack/manifests.sh")?, source("deploy")?);
    on_host(&format!(
        "cd {made:?}; HOME=/run {script:?} .
         for file in *.yaml; do diff $file {deploy:?}; done
         grep -F {:?} installer.yaml",
        installer::IMAGE
    ))
    .map(drop)
}

#[test]
fn each_value_reaches_its_pods_and_a_misspelt_one_is_refused() -> Result<()> {
    let dir = tempfile::tempdir()?;
    let config = dir.path().join("config.toml");
    std::fs::write(&config, "  # {{ fail \"text\" }}\r\n---\n[vm]\ncpus = 1")?;
    let values = format!(
        "--namespace runtimes --set-file config={config:?} --set image.repository=own/image \
         --set image.tag=20260101,priorityClassName=high,image.pullPolicy=Always,imagePullSecrets[0].name=pull \
         --set nodeSelector.pool=vms,tolerations[0].key=vms,podMonitor.enabled=true,alerts.enabled=true"
    );
    for values in ["", &values] {
        helm("lint --strict", values)?.success()?;
    }
    let text = helm("template", &values)?.success()?;
    for (part, times) in [
        (r#"image: "own/image:20260101""#, 5),
        (r#"priorityClassName: "high""#, 3),
        ("imagePullPolicy: Always", 5),
        (r#"imagePullSecrets: [{"name":"pull"}]"#, 3),
        (r#"tolerations: [{"key":"vms"}]"#, 3),
        (r#"nodeSelector: {"pool":"vms"}"#, 1),
        (
            r#"config.toml: "  # {{ fail \"text\" }}\r\n---\n[vm]\ncpus = 1""#,
            1,
        ),
        ("checksum/config", 1),
        ("kind: PrometheusRule", 1),
        ("kind: PodMonitor", 1),
        ("squeezy.json", 1),
        ("kube-system", 0),
    ] {
        assert_eq!(text.matches(part).count(), times, "{part} in {text}");
    }
    let refused = helm("template", "--set nodeSelectr.pool=vms")?;
    assert!(
        refused.code != 0 && refused.stderr.contains("nodeSelectr"),
        "{refused:?}"
    );
    Ok(())
}
