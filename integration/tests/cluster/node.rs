//! What an unmodified kubelet makes of Squeezy's pods, beside runc's.

use anyhow::{Context, Result, ensure};
use serde_json::{Value, json};
use squeezy_integration::cluster::{Cluster, NODE_NAME};
use squeezy_integration::{Size, TIMEOUT, built, eventually, host, http, on_host, source, within};

use crate::kubectl::{cluster, container, wait_for, with_runtime_class};

/// Starts a pod with one container.
fn run(cluster: &Cluster, name: &str, runtime: &str, script: &str, resources: Value) -> Result<()> {
    let mut app = container("app", &format!("{script} & wait"), "");
    app["resources"] = resources;
    let class = Some(runtime).filter(|runtime| *runtime != "runc");
    let spec =
        json!({"runtimeClassName": class, "containers": [app], "terminationGracePeriodSeconds": 1});
    cluster.apply(
        &json!({"apiVersion": "v1", "kind": "Pod", "metadata": {"name": name}, "spec": spec}),
    )?;
    wait_for(cluster, &format!("pod/{name}"), ".status.phase", "Running")
}

fn from_kubelet(cluster: &Cluster, path: &str) -> Result<String> {
    cluster.kubectl(&format!("get --raw /api/v1/nodes/{NODE_NAME}/proxy/{path}"))
}

fn summary(cluster: &Cluster, name: &str) -> Result<Value> {
    let all: Value = serde_json::from_str(&from_kubelet(cluster, "stats/summary")?)?;
    let mut pods = all["pods"].as_array().into_iter().flatten();
    let pod = pods.find(|pod| pod["podRef"]["name"] == name);
    pod.cloned().context("no such pod")
}

/// The sum of the series of a family that have all of these parts.
fn sum(text: &str, family: &str, parts: &[&str]) -> f64 {
    let lines = text
        .lines()
        .filter_map(|line| line.strip_prefix(family)?.strip_prefix('{'));
    let lines = lines.filter(|line| parts.iter().all(|part| line.contains(part)));
    let values = lines.filter_map(|line| {
        line.rsplit_once("} ")?
            .1
            .split(' ')
            .next()?
            .parse::<f64>()
            .ok()
    });
    values.sum()
}

#[test]
fn the_hog_is_evicted_first_and_alone() -> Result<()> {
    // Pods have 1.5 GiB, and are evicted at 0.9.
    let reserved = on_node_memory()? - Size::mib(1536);
    let cluster = with_runtime_class(Cluster::with_kubelet(json!({
        "systemReserved": {"memory": reserved.bytes().to_string()},
        "evictionHard": {"memory.available": "600Mi"},
        "evictionPressureTransitionPeriod": "1s",
    }))?)?;
    let small = json!({"requests": {"memory": "32Mi"}});
    for runtime in ["runc", "squeezy"] {
        let script = "workload 'touch-huge 48' pause";
        run(&cluster, runtime, runtime, script, small.clone())?;
    }
    for runtime in ["squeezy", "runc"] {
        let hog = format!("hog-{runtime}");
        let script = "workload 'touch-huge 300' pause &
                      until test -e /tmp/grow; do sleep 1; done; workload 'touch-huge 450' pause";
        run(&cluster, &hog, runtime, script, small.clone())?;
        // The kubelet ranks pods by figures that are up to 15 s old, on any runtime.
        within(TIMEOUT, || {
            std::thread::sleep(std::time::Duration::from_secs(2));
            let memory = &summary(&cluster, &hog)?["memory"];
            ensure!(
                memory["workingSetBytes"].as_u64() > Some(280 << 20),
                "{memory}"
            );
            Ok(())
        })?;
        cluster.kubectl(&format!("exec {hog} -- touch /tmp/grow"))?;
        wait_for(&cluster, &format!("pod/{hog}"), ".status.reason", "Evicted")?;
        cluster.kubectl(&format!(
            "wait node/{NODE_NAME} --for=condition=MemoryPressure=false --timeout=170s"
        ))?;
    }
    let states = "get pod runc squeezy -o jsonpath='{.items[*].status.phase} {..restartCount}'";
    assert_eq!(cluster.kubectl(states)?, "Running Running 0 0");
    cluster.history.ensure_restarts(&[])
}

fn on_node_memory() -> Result<Size> {
    let kib = squeezy_integration::on_host("awk '/MemTotal/ { print $2 }' /proc/meminfo")?;
    Ok(Size::new(kib.parse::<u64>()? << 10))
}

#[test]
fn a_guaranteed_pod_keeps_its_cpu_against_best_effort_spinners() -> Result<()> {
    let cluster = cluster()?;
    let spin = "while :; do :; done";
    let limits = json!({"limits": {"cpu": "1", "memory": "64Mi"}});
    run(&cluster, "guaranteed", "squeezy", spin, limits)?;
    let count = 8 * std::thread::available_parallelism()?.get();
    let spinners = format!("for n in $(seq {count}); do {spin} & done; sleep 999");
    run(&cluster, "spinners", "runc", &spinners, json!({}))?;

    // A guest does not see all of the time that the host takes from it, so the host's figures count.
    let ticks = |pids: &[i32]| {
        let stats = pids
            .iter()
            .map(|pid| procfs::process::Process::new(*pid)?.stat());
        stats
            .flatten()
            .map(|stat| stat.utime + stat.stime)
            .sum::<u64>()
    };
    let vm = [cluster.node().vm()?.vmm_pid.cast_signed()];
    let others = host::processes()
        .into_iter()
        .filter(|(_, c)| c.contains("$(seq"));
    let others = Vec::from_iter(others.map(|(pid, _)| pid));
    let before = [ticks(&vm), ticks(&others)];
    std::thread::sleep(std::time::Duration::from_secs(10));
    let (ours, theirs) = (ticks(&vm) - before[0], ticks(&others) - before[1]);
    // It has one CPU's worth, and they share the rest.
    let cpus = count as u64 / 8;
    assert!(
        theirs > 0 && 10 * ours * (cpus - 1).max(1) >= 7 * theirs,
        "{ours} to {theirs}"
    );
    cluster.history.ensure_restarts(&[])
}

#[test]
fn the_endpoints_show_a_pod_and_describe_says_why_its_vm_died() -> Result<()> {
    let cluster = cluster()?;
    let script = "seq 200000 >/tmp/index.html; httpd -h /tmp; workload 'touch-huge 200' pause";
    run(
        &cluster,
        "web",
        "squeezy",
        script,
        json!({"limits": {"memory": "256Mi"}}),
    )?;
    let address = |pod: &str, port| {
        let ip = cluster.kubectl(&format!("get {pod} -o jsonpath={{..status.podIP}}"))?;
        anyhow::Ok(std::net::SocketAddr::new(ip.parse()?, port))
    };
    let sent = eventually(|| http::get(address("pod/web", 80)?, "/"))?.len() as f64;
    let is_held = |bytes: f64| (190.0..220.0).contains(&(bytes / f64::from(1 << 20)));

    within(TIMEOUT, || {
        std::thread::sleep(std::time::Duration::from_secs(2));
        let (pod, web) = (summary(&cluster, "web")?, ["pod=\"web\""]);
        let number = |value: &Value| value.as_f64().unwrap_or(0.0);
        ensure!(is_held(number(&pod["memory"]["workingSetBytes"])), "{pod}");
        ensure!(number(&pod["network"]["txBytes"]) > sent, "{pod}");
        ensure!(
            number(&pod["containers"][0]["cpu"]["usageCoreNanoSeconds"]) > 1e8,
            "{pod}"
        );
        let text = from_kubelet(&cluster, "metrics/resource")?;
        ensure!(
            is_held(sum(&text, "pod_memory_working_set_bytes", &web)),
            "{text}"
        );
        let text = from_kubelet(&cluster, "metrics/cadvisor")?;
        ensure!(is_held(sum(
            &text,
            "container_memory_working_set_bytes",
            &web
        )));
        ensure!(sum(&text, "container_network_transmit_bytes_total", &web) > sent);
        Ok(())
    })?;

    let image = std::fs::read_dir(built("package")?)?
        .flatten()
        .map(|entry| entry.path());
    for image in image.filter(|path| path.extension().is_some_and(|kind| kind == "tar")) {
        (cluster.node()).ctr(&["-n", "k8s.io", "image", "import", &image.to_string_lossy()])?;
    }
    cluster.kubectl(&format!("apply -f {:?}", source("deploy/metrics.yaml")?))?;
    let exporter = "pod -n kube-system -l app=squeezy-metrics";
    let scrape = |token: &str| {
        let (url, header) = (
            address(exporter, 9464)?,
            format!("Authorization: Bearer {token}"),
        );
        on_host(&format!(
            "curl -sSk --noproxy '*' -w %{{http_code}} -H '{header}' https://{url}/metrics"
        ))
    };
    cluster.kubectl("create serviceaccount scraper")?;
    let token = cluster.kubectl("create token scraper")?;
    assert!(within(TIMEOUT, || scrape(&token))?.ends_with("/metrics.\n403"));
    for stranger in ["", "guessed"] {
        assert!(scrape(stranger)?.ends_with("accepts.\n401"));
    }
    assert!(http::get(address(exporter, 9464)?, "/metrics").is_err());
    cluster.kubectl("create clusterrolebinding scraper --clusterrole squeezy-metrics-reader --serviceaccount default:scraper")?;
    let text = eventually(|| {
        Ok(scrape(&token)?
            .strip_suffix("200")
            .context("refused")?
            .to_owned())
    })?;
    let stop =
        "exec -n kube-system daemonset/squeezy-metrics -- /payload/bin/squeezy stop --force --all";
    assert!(
        cluster
            .kubectl(stop)
            .unwrap_err()
            .to_string()
            .contains("read-only")
    );
    let app = ["container=\"app\"", "namespace=\"default\"", "pod=\"web\""];
    assert!(
        is_held(sum(&text, "container_memory_working_set_bytes", &app)),
        "{text}"
    );
    assert!(
        sum(&text, "container_cpu_usage_seconds_total", &app) > 0.1,
        "{text}"
    );

    cluster.history.ensure_restarts(&[])?;
    host::signal(
        cluster.node().vm()?.vmm_pid,
        nix::sys::signal::Signal::SIGKILL,
    )?;
    within(TIMEOUT, || {
        cluster.kubectl("describe pod web | grep 'Message:.*lost the VM.*QEMU ended'")
    })?;
    wait_for(
        &cluster,
        "pod/web",
        ".status.containerStatuses[0].ready",
        "true",
    )?;
    (cluster.history).ensure_restarts(&[("web", 1..=1), ("web/app", 1..=1)])
}
