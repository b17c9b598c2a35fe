//! nerdctl, as its user would type it.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use anyhow::{Result, ensure};
use squeezy_integration::packages::Mounts;
use squeezy_integration::{
    Containerd, IMAGE, Node, Output, RUNTIME, SNAPSHOT, Session, Size, built, eventually, http,
    installer, on_host,
};

struct Shell {
    /// nerdctl names no config, so Squeezy reads the default one.
    _config: Mounts,
    node: Node,
}

impl Shell {
    fn start() -> Result<Self> {
        let node = Node::new(Containerd::built_from("containerd-2")?, "")?;
        // Each node's network has the same bridge.
        on_host("ip link delete nerdctl0 || true")?;
        let [address, data, networks] = ["containerd.sock", "data", "cni"].map(|p| node.path(p));
        let config = format!(
            "address = {address:?}\ndata_root = {data:?}\ncni_netconfpath = {networks:?}\n\
             cni_path = '/usr/lib/cni'\nexperimental = false"
        );
        fs::write(node.path("nerdctl.toml"), config)?;
        fs::write(node.path("sudo"), "#!/bin/sh\nexec \"$@\"\n")?;
        fs::set_permissions(node.path("sudo"), fs::Permissions::from_mode(0o755))?;
        let _config = installer::ask_for_emulation(&node)?;
        Ok(Self { _config, node })
    }

    fn environment(&self) -> Result<String> {
        let (programs, dir) = (built("go/nerdctl")?, self.node.path(""));
        Ok(format!(
            "export PATH={programs:?}:{dir:?}:$PATH NERDCTL_TOML={dir:?}/nerdctl.toml; cd {dir:?}\n"
        ))
    }

    /// `run` gets the runtime, and `IMAGE` is the test image.
    fn command(&self, args: &str) -> Result<Command> {
        let args = args.replace("IMAGE", IMAGE);
        let args = match args.strip_prefix("run ") {
            Some(rest) => format!("run --runtime {RUNTIME} {rest}"),
            None => args,
        };
        let mut sh = Command::new("sh");
        sh.args(["-c", &format!("{}exec nerdctl {args}", self.environment()?)]);
        Ok(sh)
    }

    fn try_nerdctl(&self, args: &str) -> Result<Output> {
        Output::of(&self.command(args)?, b"")
    }

    fn nerdctl(&self, args: &str) -> Result<String> {
        self.try_nerdctl(args)?.success()
    }

    fn wait_for(&self, args: &str, expected: &str) -> Result<()> {
        eventually(|| {
            let seen = self.nerdctl(args)?;
            ensure!(seen.contains(expected), "{args}: {seen}");
            Ok(())
        })
    }
}

#[test]
fn the_manuals_page_works() -> Result<()> {
    let shell = Shell::start()?;
    crate::import_busybox(&shell.node, "default")?;
    let seen = crate::follow("docs/pods/nerdctl.md", &shell.environment()?)?;
    assert!(seen.contains("6.12.") && seen.contains("Hello"), "{seen}");
    shell.node.wait_until_empty()
}

#[test]
fn each_flag_of_run_applies() -> Result<()> {
    let shell = Shell::start()?;
    fs::create_dir(shell.node.path("dir"))?;
    fs::write(shell.node.path("dir/file"), "shared")?;
    for (flags, script, expected) in [
        ("-m 64m", "cat /sys/fs/cgroup/memory.max", "67108864"),
        ("--cpus 0.5", "cat /sys/fs/cgroup/cpu.max", "50000 100000"),
        ("-v $PWD/dir:/dir", "cat /dir/file", "shared"),
        ("-v named:/v", "echo kept >/v/file", ""),
        (
            "-v named:/v:ro",
            "touch /v/new 2>/dev/null || cat /v/file",
            "kept",
        ),
        ("-e A=b", "echo $A", "b"),
        ("--user user", "id -u", "1000"),
        (
            "--read-only",
            "touch /x 2>&1 | grep -o Read-only",
            "Read-only",
        ),
        ("--network none", "echo $(ls /sys/class/net)", "lo"),
        ("", "echo $(ls /sys/class/net)", "eth0 lo"),
    ] {
        let seen = shell.nerdctl(&format!("run --rm {flags} IMAGE sh -c '{script}'"))?;
        assert_eq!(seen, expected, "{flags}");
    }
    let killed = shell.try_nerdctl("run --rm -m 32m IMAGE workload 'touch 64'")?;
    assert_eq!(killed.code, 137);
    assert_eq!(shell.nerdctl("ps -aq")?, "");
    shell.node.wait_until_empty()
}

#[test]
fn a_second_server_is_restored_from_the_firsts_snapshot() -> Result<()> {
    let shell = Shell::start()?;
    let config = "vm.accelerator = 'emulation'\n".to_owned() + &shell.node.snapshots_config();
    fs::write(squeezy_config::DEFAULT_PATH, &config)?;
    shell.node.set_config(&shell.node.snapshots_config())?;
    let run = |name: &str, port: u16| {
        shell.nerdctl(&format!(
            "run -d --name {name} -p 127.0.0.1:{port}:80 --annotation {SNAPSHOT}=true IMAGE \
             sh -c 'cp /proc/sys/kernel/random/uuid /tmp/index.html; exec httpd -f -h /tmp'"
        ))?;
        eventually(|| http::get(([127, 0, 0, 1], port).into(), "/"))
    };
    let born = run("one", 8081)?;
    shell.node.wait_for_snapshots(1)?;
    assert_eq!(run("two", 8082)?, born);
    shell.nerdctl("pause two")?;
    shell.nerdctl("unpause two")?;
    shell.nerdctl("rm -f one two")?;
    shell.node.wait_until_empty()
}

#[test]
fn a_terminal_is_interactive() -> Result<()> {
    let shell = Shell::start()?;
    let run =
        format!("nerdctl run --runtime {RUNTIME} --rm -it {IMAGE} sh -c 'tty; read n; exit $n'");
    let mut script = Command::new("script");
    script.args(["-qec", &(shell.environment()? + &run), "/dev/null"]);
    let mut session = Session::start(script)?;
    let line = session.line()?;
    assert!(line.trim_end().ends_with("/dev/pts/0"), "{line:?}");
    session.send("7")?;
    assert_eq!(session.wait()?, 7);
    shell.node.wait_until_empty()
}

#[test]
fn a_detached_container_takes_every_command() -> Result<()> {
    let shell = Shell::start()?;
    let script = "trap exit TERM; echo page >/tmp/index.html; httpd -h /tmp; echo started; sleep 1001 & wait";
    shell.nerdctl(&format!(
        "run -d --name web -m 64m -p 127.0.0.1:8080:80 IMAGE sh -c '{script}'"
    ))?;
    let page = || eventually(|| http::get("127.0.0.1:8080".parse()?, "/"));
    assert_eq!(page()?, "page");

    let mut logs = Session::start(shell.command("logs -f web")?)?;
    assert_eq!(logs.line()?, "started");
    shell.nerdctl("exec web sh -c 'echo later >/proc/1/fd/1'")?;
    assert_eq!(logs.line()?, "later");
    shell.wait_for("top web", "sleep 1001")?;
    shell.wait_for("stats --no-stream web", "/ 64MiB")?;

    shell.nerdctl("update -m 256m web")?;
    shell.nerdctl("exec web workload 'touch 128'")?;
    assert_eq!(shell.node.vm()?.containers[0].limit, Some(Size::mib(256)));
    shell.nerdctl("pause web")?;
    shell.wait_for("ps -a", "Paused")?;
    shell.nerdctl("unpause web")?;

    shell.nerdctl("exec web sh -c 'echo mine >/made; rm /large'")?;
    shell.nerdctl("commit web example.test/committed")?;
    let seen =
        shell.nerdctl("run --rm example.test/committed sh -c 'test ! -e /large && cat /made'")?;
    assert_eq!(seen, "mine");
    shell.nerdctl("exec web sh -c 'echo >>/etc/passwd'")?;

    shell.nerdctl("stop web")?;
    shell.wait_for("ps -a", "Exited")?;
    shell.nerdctl("start web")?;
    assert_eq!(page()?, "page");
    assert_eq!(shell.nerdctl("exec web cat /made")?, "mine");
    shell.nerdctl("rm -f web")?;
    shell.node.wait_until_empty()
}

#[test]
fn a_container_is_restarted() -> Result<()> {
    let shell = Shell::start()?;
    let script = "echo x >>/runs; wc -l </runs; [ $(wc -l </runs) = 1 ] || exec sleep 999";
    shell.nerdctl(&format!(
        "run -d --name app --restart always IMAGE sh -c '{script}'"
    ))?;
    shell.wait_for("logs app", "2")?;
    shell.nerdctl("rm -f app")?;
    shell.node.wait_until_empty()
}

#[test]
fn cp_works_or_fails_and_never_touches_the_host() -> Result<()> {
    let shell = Shell::start()?;
    let target = shell.node.path("target");
    fs::write(shell.node.path("file"), "copied")?;
    shell.nerdctl("run -d --name app -v named:/v IMAGE")?;
    for args in [
        &format!("file app:{}", target.display()),
        "file app:/",
        "app:/etc/passwd out",
        "app:/ out",
    ] {
        assert_ne!(shell.try_nerdctl(&format!("cp {args}"))?.code, 0, "{args}");
    }
    assert!(!target.exists() && !shell.node.path("out").is_file() && !fs::exists("/file")?);

    shell.nerdctl("cp file app:/v/file")?;
    assert_eq!(shell.nerdctl("exec app cat /v/file")?, "copied");
    shell.nerdctl("stop -t 0 app")?;
    shell.nerdctl("cp app:/etc/group group")?;
    assert!(fs::read_to_string(shell.node.path("group"))?.contains("user:x:1000"));
    shell.nerdctl("rm app").map(drop)
}

#[test]
fn composes_services_find_each_other_by_name() -> Result<()> {
    let shell = Shell::start()?;
    let service = |name: &str, other: &str| {
        let script = format!(
            "echo I am {name} >/tmp/index.html; httpd -h /tmp; \
             until wget -qO- http://{other}; do sleep 1; done; exec sleep 999"
        );
        serde_json::json!({"image": IMAGE, "runtime": RUNTIME, "command": ["sh", "-c", script], "stop_grace_period": "1s"})
    };
    let services = serde_json::json!({"a": service("a", "b"), "b": service("b", "a")});
    fs::write(
        shell.node.path("compose.yaml"),
        format!("name: pair\nservices: {services}"),
    )?;
    shell.nerdctl("compose up -d")?;
    shell.wait_for("compose logs a", "I am b")?;
    shell.wait_for("compose logs b", "I am a")?;
    assert_eq!(shell.node.vm()?.pods, 2);
    shell.nerdctl("compose down")?;
    shell.node.wait_until_empty()
}
