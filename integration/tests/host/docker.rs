//! Docker and Compose, as their user would type them.

use std::fs;
use std::process::Command;

use anyhow::{Result, ensure};
use serde_json::json;
use squeezy_integration::{Output, RUNTIME, Session, built, eventually, http, on_host};

/// The test image, under the name that the manual uses.
const IMAGE: &str = "busybox:1.37";

fn prepare() -> Result<()> {
    crate::prepare("")?;
    on_host(&format!("docker image inspect {IMAGE}"))
        .map(drop)
        .or_else(|_| crate::load("docker load", IMAGE))?;
    on_host("rm -rf /srv/user; mkdir /srv/user").map(drop)
}

/// `run` gets the runtime, and `IMAGE` is the test image.
fn typed(args: &str) -> String {
    let args = args.replace("IMAGE", IMAGE);
    match args.strip_prefix("run ") {
        Some(rest) => format!("cd /srv/user; docker run --runtime {RUNTIME} {rest}"),
        None => format!("cd /srv/user; docker {args}"),
    }
}

fn docker(args: &str) -> Result<String> {
    on_host(&typed(args))
}

fn wait_for(args: &str, expected: &str) -> Result<()> {
    eventually(|| {
        let seen = docker(args)?;
        ensure!(seen.contains(expected), "{args}: {seen}");
        Ok(())
    })
}

#[test]
fn the_manuals_page_works() -> Result<()> {
    prepare()?;
    let seen = squeezy_integration::follow("docs/pods/docker.md", "sudo() { \"$@\"; }\n")?;
    assert!(
        seen.contains("6.12.") && seen.matches("Hello").count() == 2,
        "{seen}"
    );
    Ok(())
}

#[test]
fn each_flag_of_run_applies_as_on_runc() -> Result<()> {
    prepare()?;
    fs::write("/srv/user/file", "shared\n")?;
    let flags = "-m 64m --cpus 0.5 --pids-limit 50 -v /srv/user:/dir:ro -v named:/v -e A=b --user user \
                 --group-add 77 --read-only --tmpfs /t --shm-size 8m -w /tmp -h box --add-host far:192.0.2.1 \
                 --cap-drop ALL --ulimit nofile=500 --sysctl net.core.somaxconn=99 --init";
    let script = "cd /sys/fs/cgroup; cat memory.max cpu.max pids.max /dir/file /proc/sys/net/core/somaxconn; \
                  cd -; echo $A; id; hostname; ulimit -n; grep far /etc/hosts; grep CapBnd /proc/self/status; \
                  touch /x /dir/x /t/x 2>&1; df /dev/shm | grep -o 8192; ls /v /sys/class/net; cat /proc/1/comm";
    let rest = format!("--rm {flags} {IMAGE} sh -c '{script}'");
    let ours = docker(&format!("run {rest}"))?;
    assert!(
        ours.starts_with("67108864\n50000 100000\n50\nshared\n99"),
        "{ours}"
    );
    assert_eq!(ours, on_host(&format!("docker run {rest}"))?);
    assert_eq!(
        docker("run --rm --network none IMAGE ls /sys/class/net")?,
        "lo"
    );
    assert_eq!(docker("run --rm -i IMAGE cat <file")?, "shared");

    let killed = Output::of_script(&typed(
        "run --name hog -m 32m IMAGE workload 'touch-huge 64'",
    ))?;
    assert_eq!(killed.code, 137);
    wait_for("inspect -f {{.State.OOMKilled}} hog", "true")?;
    for (flag, cause) in [
        ("--network host", "network"),
        ("--privileged", "privileged_pools"),
    ] {
        let refused = Output::of_script(&typed(&format!("run --rm {flag} IMAGE true")))?;
        assert!(
            refused.code != 0 && refused.stderr.contains(cause),
            "{refused:?}"
        );
    }
    Ok(())
}

#[test]
fn a_terminal_is_interactive() -> Result<()> {
    prepare()?;
    let mut script = Command::new("script");
    let run = typed("run --rm -it IMAGE sh -c 'tty; read n; exit $n'");
    script.args(["-qec", &run, "/dev/null"]);
    let mut session = Session::start(script)?;
    let line = session.line()?;
    assert!(line.ends_with("/dev/pts/0"), "{line:?}");
    session.send("7")?;
    assert_eq!(session.wait()?, 7);
    Ok(())
}

#[test]
fn a_detached_container_takes_every_command() -> Result<()> {
    prepare()?;
    let script = "trap exit TERM; echo page >/tmp/index.html; httpd -h /tmp; echo started; sleep 1001 & wait";
    let health = "--health-cmd true --health-interval 20s";
    docker(&format!(
        "run -d --name web -m 64m -p 127.0.0.1:8080:80 {health} IMAGE sh -c '{script}'"
    ))?;
    let page = || eventually(|| http::get("127.0.0.1:8080".parse()?, "/"));
    assert_eq!(page()?, "page");
    wait_for("logs web", "started")?;
    wait_for("top web", "sleep 1001")?;
    wait_for("stats --no-stream web", "/ 64MiB")?;
    wait_for("ps", "(healthy)")?;
    docker("update -m 256m --memory-swap 256m web")?;
    assert!(docker("exec web workload 'touch-huge 128'")?.starts_with("ok"));
    docker("pause web")?;
    wait_for("ps", "Paused")?;
    docker("unpause web")?;

    fs::write("/srv/user/file", "copied")?;
    docker("cp file web:/tmp/index.html")?;
    wait_for("exec web cat /tmp/index.html", "copied")?;
    docker("exec web sh -c 'echo mine >/made; rm /large'")?;
    docker("cp web:/made made")?;
    assert_eq!(fs::read_to_string("/srv/user/made")?, "mine\n");
    wait_for("diff web", "D /large")?;
    docker("commit web committed")?;
    assert_eq!(
        docker("run --rm committed sh -c 'test ! -e /large && cat /made'")?,
        "mine"
    );

    docker("restart web")?;
    assert_eq!(page()?, "page");
    assert_eq!(docker("exec web cat /made")?, "mine");
    docker("stop web")?;
    wait_for("ps -a", "Exited")
}

#[test]
fn a_container_is_restarted() -> Result<()> {
    prepare()?;
    let script = "echo x >>/runs; wc -l </runs; [ $(wc -l </runs) = 1 ] || exec sleep 999";
    docker(&format!(
        "run -d --name app --restart always IMAGE sh -c '{script}'"
    ))?;
    wait_for("logs app", "2")
}

#[test]
fn names_resolve_by_udp_and_tcp_on_a_users_network() -> Result<()> {
    prepare()?;
    docker("network create --subnet 10.80.0.0/24 ours")?;
    docker("network create --subnet 10.81.0.0/24 later")?;
    let mut upstream = Session::start(Command::new(built("guest/squeezy-workload")?))?;
    upstream.ask("dns-serve 10.80.0.1:53 192.0.2.1")?;
    on_host(&format!(
        "docker run -d --name plain --network ours --ip 10.80.0.9 {IMAGE}"
    ))?;
    on_host(&format!(
        "docker run -d --name late --network later --ip 10.81.0.9 {IMAGE}"
    ))?;
    docker("run -d --name app --network ours --dns 10.80.0.1 IMAGE")?;
    let ask = |name: &str| {
        let [udp, tcp] = ["udp", "tcp"].map(|how| format!("'dns {how} 127.0.0.11:53 {name}'"));
        docker(&format!("exec app workload {udp} {tcp}"))
    };
    assert_eq!(ask("plain")?, "ok 10.80.0.9\nok 10.80.0.9");
    assert_eq!(ask("outside.test")?, "ok 192.0.2.1\nok 192.0.2.2");
    docker("exec app ping -c 1 plain")?;
    docker("exec plain ping -c 1 app")?;

    docker("network connect later app")?;
    wait_for("exec app ping -c 1 late", "from 10.81.0.9")?;
    docker("network disconnect ours app")?;
    wait_for("exec app sh -c 'echo $(ls /sys/class/net).'", "eth1 lo.")?;
    wait_for("exec app ping -c 1 late", "from 10.81.0.9")
}

#[test]
fn composes_services_find_each_other_by_name() -> Result<()> {
    prepare()?;
    let service = |name: &str, other: &str| {
        let script = format!(
            "echo I am {name} >/tmp/index.html; httpd -h /tmp; \
             until wget -qO- http://{other}; do sleep 1; done; exec sleep 999"
        );
        json!({"image": IMAGE, "runtime": RUNTIME, "command": ["sh", "-c", script], "stop_grace_period": "1s"})
    };
    let services = json!({"a": service("a", "b"), "b": service("b", "a")});
    fs::write("/srv/user/compose.yaml", format!("services: {services}"))?;
    docker("compose up -d")?;
    wait_for("compose logs a", "I am b")?;
    wait_for("compose logs b", "I am a")?;
    docker("compose down").map(drop)
}
