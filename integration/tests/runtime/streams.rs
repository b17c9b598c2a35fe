//! Standard input, output and terminals.

use std::fs::{self, File};
use std::io::{BufRead, BufReader, Write};
use std::os::unix::fs::PermissionsExt;
use std::process::{Command, Stdio};

use anyhow::{Result, ensure};
use containerd_client::services::v1::CreateTaskRequest;
use nix::sys::signal::Signal;
use rustix::termios::{Winsize, tcsetwinsize};
use sha2::{Digest, Sha256};
use squeezy_integration::{
    Node, Output, Session, TIMEOUT, blocked, eventually, host, on_host, within,
};

#[test]
fn output_and_exit_codes_arrive_whole() -> Result<()> {
    let node = Node::start()?;
    let script = "yes 1234567 | head -c 8388608; seq 3 >&2; exit 42";
    node.run("kept").detach(&[])?;
    for output in [node.run("a").sh(script)?, node.exec("kept", script)?] {
        assert_eq!((output.code, output.stderr.as_str()), (42, "1\n2\n3\n"));
        assert!(
            output.stdout == "1234567\n".repeat(1 << 20),
            "{} bytes",
            output.stdout.len()
        );
    }
    Ok(())
}

#[test]
fn input_arrives_whole_and_ends() -> Result<()> {
    let node = Node::start()?;
    let input: Vec<u8> = (0..20u32 << 18).flat_map(u32::to_le_bytes).collect();
    let sum = Output::of(&node.run("a").command(&["sha256sum"]), &input)?.success()?;
    assert_eq!(sum, format!("{:x}  -", Sha256::digest(&input)));
    Ok(())
}

#[test]
fn a_stalled_reader_holds_up_only_its_own_stream() -> Result<()> {
    let node = Node::start()?;
    node.run("flood").detach(&["yes"])?;
    blocked::on_output("1", |script| node.exec("flood", script)?.success())?;
    let written = || crate::counter(&node, "flood", "/proc/1/io", "wchar:");
    // It is tried again if the flood had only paused.
    within(TIMEOUT, || {
        let before = written();
        let other = node.run("b").sh("seq 100000 | tee /dev/stderr | wc -l");
        assert_eq!(other.and_then(Output::success).unwrap(), "100000");
        ensure!(written() == before, "the flood is still writing");
        Ok(())
    })?;
    node.ctr(&["task", "delete", "--force", "flood"])?;
    node.wait_until_empty()
}

/// Runs `ctr` on a terminal, and changes its size.
fn check_terminal(mut ctr: Command) -> Result<()> {
    let size = |ws_row, ws_col| Winsize {
        ws_row,
        ws_col,
        ws_xpixel: 0,
        ws_ypixel: 0,
    };
    let pty = nix::pty::openpty(None, None)?;
    tcsetwinsize(&pty.master, size(30, 100))?;
    ctr.stdin(pty.slave.try_clone()?)
        .stdout(pty.slave.try_clone()?)
        .stderr(pty.slave);
    let mut child = ctr.spawn()?;
    drop(ctr);
    let mut master = File::from(pty.master);
    let mut lines = BufReader::new(master.try_clone()?).lines();
    let mut expect = |text: &str| {
        ensure!(
            lines.any(|line| line.is_ok_and(|line| line.trim() == text)),
            "no {text}"
        );
        Ok(())
    };

    expect("/dev/pts/0 30 100")?;
    tcsetwinsize(&master, size(50, 132))?;
    host::signal(child.id(), Signal::SIGWINCH)?;
    expect("/dev/pts/0 50 132")?;
    master.write_all(b"7\r")?;
    expect("20000")?;
    assert_eq!(child.wait()?.code(), Some(7));
    Ok(())
}

#[test]
fn terminals_work_and_resize() -> Result<()> {
    let node = Node::start()?;
    let script = "for size in '30 100' '50 132'; do
        until [ \"$(stty size)\" = \"$size\" ]; do [ $((n += 1)) -lt 600 ] || exit 1; sleep .1; done
        echo $(tty) $size
    done; read -t 60 code; seq 20000; exit $code";
    check_terminal(
        node.run("a")
            .flags(&["--tty"])
            .command(&["sh", "-c", script]),
    )?;
    node.run("b").detach(&[])?;
    check_terminal(node.command(&[
        "task",
        "exec",
        "--tty",
        "--exec-id",
        "t",
        "b",
        "sh",
        "-c",
        script,
    ]))
}

/// As `nerdctl run -it` asks for one.
#[test]
fn a_terminal_needs_no_pipe_for_standard_error() -> Result<()> {
    let node = Node::start()?;
    let run = node.run("a").flags(&["--tty"]);
    run.create(&["tty"])?;
    let streams = CreateTaskRequest {
        terminal: true,
        stderr: "/no/such/pipe".into(),
        ..Default::default()
    };
    let tasks = node.tasks()?;
    tasks.create_with("a", streams)?;
    tasks.start("a")?;
    assert_eq!(tasks.wait("a")?, 0);
    Ok(())
}

#[test]
fn logs_go_to_a_file_or_a_program() -> Result<()> {
    let node = Node::start()?;
    let (file, logger, logged) = (
        node.path("logs/a"),
        node.path("logger"),
        node.path("logged"),
    );
    let script =
        "#!/bin/sh\nexec 5>&- >\"$2\"\necho $CONTAINER_ID $1; /bin/cat <&3; /bin/cat <&4\n";
    fs::write(&logger, script)?;
    fs::set_permissions(&logger, fs::Permissions::from_mode(0o755))?;

    let to_file = format!("file://{}", file.display());
    let to_program = format!("binary://{}?to={}", logger.display(), logged.display());
    let gates = node.volume("gates", "ro")?;
    for (id, uri, log) in [("a", to_file, &file), ("b", to_program, &logged)] {
        // The two streams have no order between them, so the second waits until the first is logged.
        let script = format!("echo out; until [ -e /gates/{id} ]; do sleep .1; done; echo err >&2");
        let run = node.run(id).flags(&gates).flags(&["--log-uri", &uri]);
        run.detach(&["sh", "-c", &script])?;
        eventually(|| on_host(&format!("grep -x out {log:?}")))?;
        fs::write(node.path("gates").join(id), "")?;
        node.tasks()?.wait(id)?;
        node.ctr(&["task", "delete", id])?;
    }
    assert_eq!(fs::read_to_string(file)?, "out\nerr\n");
    assert_eq!(fs::read_to_string(logged)?, "b to\nout\nerr\n");

    let script =
        "#!/bin/sh\ntrap 'echo told >$0.out; exit' TERM\necho >&5\nwhile sleep .1; do :; done";
    fs::write(&logger, script)?;
    let run = |program: &str| {
        node.run("c")
            .flags(&["--log-uri", &format!("binary-v2://{program}")])
    };
    run(&logger.to_string_lossy()).detach(&[])?;
    node.remove("c")?;
    assert_eq!(fs::read_to_string(logger.with_extension("out"))?, "told\n");
    let error = run("/bin/true").detach(&[]).unwrap_err().to_string();
    assert!(error.contains("never said that it was ready"), "{error}");
    Ok(())
}

#[test]
fn output_and_the_exit_outlast_a_restart_of_containerd() -> Result<()> {
    let node = Node::start()?;
    let gate = node.path("gate");
    fs::create_dir(&gate)?;
    let mount = format!("type=bind,src={},dst=/gate,options=rbind", gate.display());
    let script = "until [ -e /gate/open ]; do sleep .1; done; echo late; touch /gate/done
                  until [ -e /gate/exit ]; do sleep .1; done; exit 9";
    if node.keeps_stopped_tasks()? {
        fs::write(gate.join("exit"), "")?;
    }
    node.run("a")
        .flags(&["--mount", &mount])
        .detach(&["sh", "-c", script])?;
    let stdout = node.tasks()?.get("a")?.stdout;
    node.restart(|| {
        fs::write(gate.join("open"), "")?;
        eventually(|| Ok(fs::metadata(gate.join("done")).map(drop)?))
    })?;

    fs::write(gate.join("exit"), "")?;
    assert_eq!(node.tasks()?.wait("a")?, 9);
    let mut read = Command::new("sh");
    read.args(["-c", "head -n 1 <>\"$0\"", &stdout]);
    assert_eq!(Session::start(read)?.line()?, "late");
    Ok(())
}

#[test]
fn a_logs_tail_outlasts_a_vm_that_stalls_during_the_delete() -> Result<()> {
    let node = Node::start()?;
    let (logger, gate, logged) = (node.path("logger"), node.path("gate"), node.path("logged"));
    on_host(&format!(
        "mkfifo {gate:?}; echo '#!/bin/sh' >{logger:?}; chmod +x {logger:?}
         echo 'exec 5>&-; read line <{gate:?}; exec /bin/cat <&3 >{logged:?}' >>{logger:?}"
    ))?;
    let uri = format!("binary://{}", logger.display());
    // The writer fills every buffer on the way, so that the end of its output is still in the guest.
    let script = "n=0; while printf '%04095d\\n' 0; do echo $((n += 1)) >/v/n; done";
    let run = node.run("a").flags(&["--log-uri", &uri]);
    (run.flags(&node.volume("v", "rw")?)).detach(&["sh", "-c", script])?;
    blocked::on_output("1", |script| node.exec("a", script)?.success())?;
    node.kill("a")?;
    node.tasks()?.wait("a")?;
    node.unplugged("a")?;
    let vmm = node.vm()?.vmm_pid;
    host::suspend(vmm)?;
    let written: usize = fs::read_to_string(node.path("v/n"))?.trim().parse()?;
    let arrived = || anyhow::Ok(fs::read_to_string(&logged)?.matches('\n').count());
    fs::write(&gate, "\n")?;
    let mut delete = Session::start(node.command(&["task", "delete", "a"]))?;
    eventually(|| {
        ensure!(arrived()? > 0, "the logger has read nothing");
        Ok(())
    })?;
    // The stall outlasts the 2 s for which a delete waits for a reader that has paused.
    std::thread::sleep(std::time::Duration::from_secs(5));
    assert!(delete.is_running()? && arrived()? < written);
    host::signal(vmm, Signal::SIGCONT)?;
    assert_eq!(delete.wait()?, 0);
    assert!(arrived()? >= written, "{} of {written}", arrived()?);
    Ok(())
}

#[test]
fn a_log_file_goes_on_once_its_disk_has_room_again() -> Result<()> {
    let node = Node::start()?;
    let dir = node.path("logs");
    on_host(&format!(
        "mount --mkdir -t tmpfs -o size=64k none {dir:?}; head -c 64k /dev/zero >{dir:?}/other"
    ))?;
    let uri = format!("file://{}/log", dir.display());
    node.run("a").flags(&["--log-uri", &uri]).detach(&[])?;
    node.exec("a", "echo lost >/proc/1/fd/1")?.success()?;
    eventually(|| node.logged(&["dropping", "No space"]))?;
    fs::remove_file(dir.join("other"))?;
    node.exec("a", "echo kept >/proc/1/fd/1")?.success()?;
    eventually(|| on_host(&format!("grep kept {dir:?}/log"))).map(drop)
}

#[test]
fn an_exec_returns_though_its_child_goes_on_writing() -> Result<()> {
    let node = Node::start()?;
    node.run("a").detach(&[])?;
    for child in ["while echo x; do sleep 0.3; done", "yes", "sleep 999"] {
        let output = node.exec("a", &format!("echo first; ({child}) &"))?;
        assert!(
            output.code == 0 && output.stdout.starts_with("first\n"),
            "{child}"
        );
    }
    Ok(())
}

#[test]
fn an_execs_output_waits_for_a_reader_that_pauses() -> Result<()> {
    let node = Node::start()?;
    node.run("a").detach(&[])?;
    let mut exec = node.exec_command("a", &["seq", "40000"]);
    let exec = exec.stdin(Stdio::null()).stdout(Stdio::piped()).spawn()?;
    eventually(|| on_host("grep 'the rest of the output' /run/squeezy/vms/*/supervisor.log"))?;
    let output = exec.wait_with_output()?;
    assert_eq!(output.stdout.lines().count(), 40000);
    Ok(())
}

#[test]
fn a_short_input_ends_and_one_that_is_closed_kills_nothing() -> Result<()> {
    let node = Node::start()?;
    node.run("a").detach(&[])?;
    for _ in 0..10 {
        let cat = node.exec_command("a", &["timeout", "60", "cat"]);
        assert_eq!(Output::of(&cat, b"hi")?.success()?, "hi");
    }
    // It closes its input only once bytes are arriving there.
    let script = "head -c 1 >/dev/null; exec <&-; sleep 2; echo ok";
    let mut closing = node.exec_command("a", &["sh", "-c", script]);
    let output = closing.stdin(File::open("/dev/zero")?).output()?;
    assert_eq!(output.stdout, b"ok\n");
    Ok(())
}

#[test]
fn a_terminal_can_be_closed_and_opened_again() -> Result<()> {
    let node = Node::start()?;
    let script = "exec >/dev/null 2>&1 </dev/null; sleep 1; echo again >/dev/tty";
    let mut ctr = (node.run("a").flags(&["--tty"])).command(&["sh", "-c", script]);
    let pty = nix::pty::openpty(None, None)?;
    assert!(ctr.stdin(pty.slave).output()?.status.success());
    drop(ctr);
    let mut lines = BufReader::new(File::from(pty.master)).lines();
    assert_eq!(
        lines.next().transpose()?.unwrap_or_default().trim(),
        "again"
    );
    Ok(())
}

#[test]
fn output_that_nobody_reads_can_be_written() -> Result<()> {
    let node = Node::start()?;
    let run = node.run("quiet").flags(&["--null-io"]);
    let script = "set -e; echo out; echo error >&2; head -c 1000000 /dev/zero; exit 7";
    assert_eq!(run.sh(script)?.code, 7);
    Ok(())
}
