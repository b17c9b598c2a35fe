//! The chart's alerts and dashboard, on a real Prometheus that scrapes a real node.

use std::collections::BTreeSet;
use std::fs;
use std::process::Command;

use anyhow::{Context, Result, ensure};
use nix::sys::signal::Signal;
use serde_json::{Value, json};
use squeezy_integration::{
    Node, Output, Session, Size, TIMEOUT, built, host, http, on_host, source, within,
};

const ADDRESS: &str = "127.0.0.1:9090";
const EXPORTER: &str = "127.0.0.1:9464";

/// Starts Prometheus and the node's exporter, which both end when they are dropped.
fn start(node: &Node) -> Result<[Session; 2]> {
    // A VM that stalls holds a scrape up for 5 s.
    let config = json!({
        "global": {"scrape_interval": "7s", "scrape_timeout": "7s", "evaluation_interval": "1s"},
        "rule_files": [source("deploy/chart/alerts.yaml")?],
        "scrape_configs": [{
            "job_name": "squeezy",
            "static_configs": [{"targets": [EXPORTER], "labels": {"node": "one"}}],
        }],
    });
    fs::write(node.path("prometheus.json"), config.to_string())?;
    let mut prometheus = Command::new(built("tools/prometheus")?);
    prometheus
        .arg("--config.file")
        .arg(node.path("prometheus.json"));
    prometheus
        .arg("--storage.tsdb.path")
        .arg(node.path("series"));
    prometheus.args(["--web.listen-address", ADDRESS]);
    let mut exporter = Command::new(built("dist/bin/squeezy")?);
    exporter.args(["metrics", "--listen", EXPORTER]);
    Ok([Session::start(exporter)?, Session::start(prometheus)?])
}

/// Waits until the query has a result that is a number.
fn wait_for_result(query: &str) -> Result<()> {
    let mut promtool = Command::new(built("tools/promtool")?);
    promtool.args([
        "query",
        "instant",
        "-o",
        "json",
        &format!("http://{ADDRESS}"),
        query,
    ]);
    within(TIMEOUT, || {
        let found: Value = serde_json::from_str(&Output::of(&promtool, b"")?.success()?)?;
        let value = found[0]["value"][1]
            .as_str()
            .with_context(|| format!("no {query}"))?;
        ensure!(value.parse::<f64>()?.is_finite(), "{query} is {value}");
        Ok(())
    })
}

fn rules() -> Result<Vec<Value>> {
    let mut all: Value = serde_json::from_str(&http::get(ADDRESS.parse()?, "/api/v1/rules")?)?;
    Ok(serde_json::from_value(
        all["data"]["groups"][0]["rules"].take(),
    )?)
}

/// Waits until exactly these alerts are pending or firing, each with the node's name in its summary.
fn wait_for_alerts(names: &[&str]) -> Result<()> {
    let expected = BTreeSet::from_iter(names.iter().map(|name| format!("Squeezy{name}")));
    within(TIMEOUT, || {
        let mut active = BTreeSet::new();
        for rule in rules()? {
            ensure!(rule["health"] == "ok", "{rule}");
            let summary = rule["alerts"][0]["annotations"]["summary"].as_str();
            ensure!(
                summary.is_none_or(|text| text.contains(" on one")),
                "{rule}"
            );
            active.extend(summary.and(rule["name"].as_str()).map(String::from));
        }
        // Under emulation on a busy host, a wake may really be slow.
        active.remove("SqueezySlowWakes");
        ensure!(active == expected, "{active:?}");
        Ok(())
    })
}

#[test]
fn each_fault_raises_its_alert_and_each_panel_has_data() -> Result<()> {
    let config = "vm.max_memory = '256Mi'
        vm.timeout_seconds = 999
        security.privileged_pools = ['default']";
    let (node, squeezy) = (Node::with_sleep(3600, config)?, built("dist/bin/squeezy")?);
    let mut app = node.run("app").flags(&["--privileged"]).workload()?;
    let _servers = start(&node)?;
    wait_for_result("squeezy_pods == 1")?;
    wait_for_alerts(&[])?;

    let hog = node.run("hog").limit(Size::mib(8));
    assert_eq!(hog.sh("exec workload 'touch 16'")?.code, 137);
    node.exec("app", "echo 'WARNING: a test' >/dev/kmsg")?
        .success()?;
    app.ask("touch-huge 16")?;
    on_host(&format!("{squeezy:?} sleep app"))?;
    app.ask("verify")?;
    app.ask("touch-huge 102")?;
    node.set_config("a mistake")?;
    wait_for_alerts(&["OOMKill", "KernelWarning", "VMNearlyFull", "BadConfig"])?;
    assert_eq!(node.take_kernel_warnings()?, 1);

    let dashboard = fs::read_to_string(source("deploy/chart/dashboard.json")?)?;
    let dashboard = dashboard
        .replace("$node", "one")
        .replace("$__rate_interval", "10m");
    let dashboard: Value = serde_json::from_str(&dashboard)?;
    for panel in dashboard["panels"].as_array().context("no panels")? {
        for target in panel["targets"].as_array().context("no queries")? {
            wait_for_result(target["expr"].as_str().context("no query")?)?;
        }
    }
    let slow = rules()?
        .into_iter()
        .find(|rule| rule["name"] == "SqueezySlowWakes");
    let slow = slow.context("no such alert")?;
    wait_for_result(
        slow["query"]
            .as_str()
            .and_then(|it| it.strip_suffix(" > 1"))
            .context("no bound")?,
    )?;
    let nodes = dashboard["templating"]["list"][1]["query"].as_str();
    let series = nodes.and_then(|it| it.strip_prefix("label_values(")?.strip_suffix(", node)"));
    wait_for_result(&format!("{}{{node='one'}}", series.context("no variable")?))?;

    let vmm = node.vm()?.vmm_pid;
    host::signal(vmm, Signal::SIGSTOP)?;
    wait_for_alerts(&["OOMKill", "KernelWarning", "VMStalled"])?;
    host::signal(vmm, Signal::SIGKILL)?;
    wait_for_alerts(&["OOMKill", "KernelWarning", "VMFailed"])
}

#[test]
fn promtool_accepts_the_rules_and_sees_slow_wakes_fire() -> Result<()> {
    let (dir, rules) = (tempfile::tempdir()?, source("deploy/chart/alerts.yaml")?);
    let bucket = |node: &str, bound: &str, step: u32| {
        let series = format!("squeezy_wake_seconds_bucket{{node='{node}', le='{bound}'}}");
        json!({"series": series, "values": format!("0+{step}x30")})
    };
    let series = [("fast", 10), ("slow", 5)].map(|(node, quick)| {
        [
            bucket(node, "1", quick),
            bucket(node, "2.5", 10),
            bucket(node, "+Inf", 10),
        ]
    });
    let firing =
        "{alertname='SqueezySlowWakes', alertstate='firing', node='slow', severity='warning'}";
    let test = json!({"rule_files": [rules], "tests": [{
        "interval": "1m",
        "input_series": series.concat(),
        "promql_expr_test": [{
            "expr": "ALERTS",
            "eval_time": "30m",
            "exp_samples": [{"labels": format!("ALERTS{firing}"), "value": 1}],
        }],
    }]});
    let (file, promtool) = (dir.path().join("test.json"), built("tools/promtool")?);
    fs::write(&file, test.to_string())?;
    on_host(&format!(
        "{promtool:?} check rules --lint-fatal {rules:?}; {promtool:?} test rules {file:?}"
    ))
    .map(drop)
}
