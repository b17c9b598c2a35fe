//! `squeezy ls`, `top` and `metrics`.

use std::process::Command;

use anyhow::{Context, Result, ensure};
use nix::sys::signal::Signal;
use serde_json::Value;
use squeezy_integration::cri::Cri;
use squeezy_integration::{Node, Output, Session, Size, eventually, host, http};

use crate::{json, squeezy, typed};

fn mib(bytes: &Value) -> u64 {
    bytes.as_u64().unwrap() >> 20
}

/// The part of a VM's `host_bytes` that is its partitions, in MiB. The rest grows as the guest runs
/// new code, so it is measured on both sides of the command and taken off.
fn host_mib_of_partitions(node: &Node, command: &str) -> Result<u64> {
    let rest = || node.vm().map(|vm| vm.boot_resident + vm.vmm_resident);
    eventually(|| {
        let (before, report, after) = (rest()?, json(command)?, rest()?);
        ensure!((before - after) + (after - before) < Size::mib(1));
        Ok(mib(&report["vms"][0]["host_bytes"]).saturating_sub(before.bytes() >> 20))
    })
}

#[test]
fn ls_and_top_show_a_pods_memory_come_and_go() -> Result<()> {
    let cri = Cri::start()?;
    let pod = cri.pod("web").run()?;
    let app = pod.container("app", "exec workload 'touch 64' pause");
    let app = app.limit(Size::mib(128)).start()?;
    app.wait_for_log("ok")?;

    // What was plugged ahead of need goes back after a moment.
    eventually(|| {
        ensure!(cri.node.container(&app.id)?.plugged < Size::mib(80));
        Ok(())
    })?;

    let vm = &json("ls")?["vms"][0];
    let listed = &vm["pods"][0]["containers"][1];
    assert_eq!(
        [&vm["pool"], &vm["pods"][0]["name"], &listed["name"]],
        ["k8s.io/default", "web", "app"]
    );
    assert_eq!(mib(&listed["limit_bytes"]), 128);
    assert!((64..68).contains(&mib(&listed["used_bytes"])), "{listed}");
    assert!(
        (64..80).contains(&mib(&listed["plugged_bytes"])),
        "{listed}"
    );
    assert!(mib(&vm["host_bytes"]) > cri.node.host_memory()?.bytes() >> 20);
    squeezy("ls | grep -E '^    app +running +128 MiB +6[4-9][.0-9]* MiB +6[4-7]'")?.success()?;

    app.sh("cat /large >/dev/null")?;
    let vm = &json("ls")?["vms"][0];
    let (charged, kinds) = (
        &vm["pods"][0]["containers"][1]["charged_bytes"],
        &vm["host_bytes_by_kind"],
    );
    assert!((80..90).contains(&mib(charged)), "{charged}");
    assert!(
        mib(&kinds["anonymous"]) >= 64 && (16..32).contains(&mib(&kinds["cache"])),
        "{kinds}"
    );
    let parts = kinds.as_object().context("no kinds")?.values();
    assert_eq!(
        parts.map(Value::as_u64).sum::<Option<u64>>(),
        vm["host_bytes"].as_u64()
    );
    squeezy("ls | grep -E '^HOST MEMORY OF +ANONYMOUS +CACHE +KERNEL +FREE +VMM$'")?.success()?;
    let metrics =
        squeezy("metrics | grep -e 'container=\"app\"' -e 'kind=\"cache\"'")?.success()?;
    assert_eq!(
        value(&metrics, "container_limit_bytes")?,
        f64::from(128 << 20)
    );
    assert!(value(&metrics, "container_charged_bytes")? > f64::from(80 << 20));
    assert!(value(&metrics, "host_kind_bytes")? > f64::from(16 << 20));

    let as_nobody = format!("setpriv --reuid 65534 /proc/self/fd/3 ls 3<{}", typed("")?);
    assert!(
        Output::of_script(&as_nobody)?
            .stderr
            .contains("run this as root")
    );

    let full = host_mib_of_partitions(&cri.node, "ls")?;
    pod.remove()?;
    cri.node.wait_until_empty()?;
    let report = json("top --count 1")?;
    let empty = host_mib_of_partitions(&cri.node, "top --count 1")?;
    assert!(full >= 63 && empty <= 1, "from {full} MiB to {empty}");
    assert_eq!(report["latest_unplugs"][0]["container"], "web/app");
    let frames = squeezy("top --count 2 --interval .1")?.success()?;
    assert_eq!(frames.matches("web/app").count(), 2);
    assert!(
        frames.contains("│██\n") && !frames.contains('\x1b'),
        "{frames}"
    );

    // `script` gives top a terminal, and copies the screen to a file. The key follows the first frame.
    let copy = cri.node.path("screen");
    let script = format!(
        "(until grep -qs web/app {copy:?}; do sleep .1; done; echo q) |
         TERM=xterm script -qfec 'stty rows 24; {}' {copy:?}",
        typed("top")?
    );
    let screen = Output::of_script(&script)?.success()?;
    assert!(
        screen.contains("web/app") && screen.contains("\x1b[?1049l"),
        "{screen:?}"
    );
    Ok(())
}

/// The first sample of the metric `squeezy_NAME`.
pub fn value(text: &str, name: &str) -> Result<f64> {
    let is_it = |line: &&str| line.split([' ', '{']).next() == Some(&format!("squeezy_{name}"));
    let line = text
        .lines()
        .find(is_it)
        .with_context(|| format!("no {name} in {text}"))?;
    Ok(line.rsplit(' ').next().unwrap_or_default().parse()?)
}

#[test]
fn metrics_count_what_has_happened_and_outlast_the_vm() -> Result<()> {
    let node = Node::start()?;
    let mut server = Command::new("sh");
    server.args([
        "-c",
        &format!("exec {}", typed("metrics --listen 127.0.0.1:0")?),
    ]);
    let mut server = Session::start(server)?;
    let address = server.line()?.split('/').nth(2).unwrap().parse()?;
    let before = squeezy("metrics")?.success()?;
    let risen =
        |name| anyhow::Ok(value(&http::get(address, "/metrics")?, name)? - value(&before, name)?);

    let run = |id| {
        node.run(id)
            .annotation("io.containerd.squeezy.pool", "a\\b")
    };
    let mut workload = run("a").kept_workload()?;
    workload.ask("touch 64")?;
    assert_eq!(
        run("b")
            .limit(Size::mib(8))
            .sh("exec workload 'touch 16'")?
            .code,
        137
    );
    node.kill("a")?;
    node.unplugged("a")?;
    eventually(|| {
        ensure!(risen("unplug_seconds_count")? >= 1.0);
        Ok(())
    })?;
    let now = http::get(address, "/metrics")?;
    assert!(
        now.contains(r#"squeezy_vm_up{pool="default:a\\\\b",vm=""#),
        "{now}"
    );
    assert_eq!(
        [value(&now, "pods")?, value(&now, "held_back_bytes")?],
        [1.0, 0.0]
    );
    assert!(value(&now, "partitions")? <= 1.0);
    assert!(http::get(address, "/").is_err());

    host::signal(node.vm()?.vmm_pid, Signal::SIGKILL)?;
    node.remove("a")?;
    node.wait_until_gone()?;
    assert_eq!(
        [risen("plug_seconds_count")?, risen("oom_kills_total")?],
        [2.0, 1.0]
    );
    assert_eq!([risen("boots_total")?, risen("failures_total")?], [1.0; 2]);
    // A partition that grows fast plugs up to as much again ahead of need.
    let returned = risen("returned_bytes_total")? / 1048576.0;
    assert!((70.0..170.0).contains(&returned), "{returned}");
    Ok(())
}

#[test]
fn the_read_only_directory_gives_the_metrics_and_no_way_to_change_anything() -> Result<()> {
    let node = Node::start()?;
    let mut workload = node.run("a").workload_with_data()?;
    let confined = |rest: &str| {
        Output::of_script(&format!(
            "unshare --mount sh -ec 'mount --bind -o ro /run/squeezy/read-only /run/squeezy; {}'",
            typed(rest)?
        ))
    };
    let text = confined("metrics")?.success()?;
    assert_eq!([value(&text, "vm_up")?, value(&text, "pods")?], [1.0; 2]);
    assert!(value(&text, "boots_total")? >= 1.0 && text.contains("container_cpu_usage"));
    for order in ["stop --force --all", "drain --all"] {
        let refused = confined(order)?;
        assert!(refused.stderr.contains("read-only"), "{refused:?}");
    }
    node.kill_supervisor(Signal::SIGKILL)?;
    assert_eq!(value(&confined("metrics")?.success()?, "vm_up")?, 1.0);
    workload.ask("verify")?;
    assert!(!node.vm()?.draining);
    squeezy("stop --force --all")?.success()?;
    node.wait_until_gone()?;
    assert_eq!(std::fs::read_dir("/run/squeezy/read-only/vms")?.count(), 0);
    Ok(())
}
