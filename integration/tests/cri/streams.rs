//! Logs, exec and attach.

use std::fs;

use anyhow::Result;
use squeezy_integration::blocked;
use squeezy_integration::cri::Cri;

use crate::IDLE;

#[test]
fn the_log_has_all_of_a_last_burst_and_can_be_reopened() -> Result<()> {
    let cri = Cri::start()?;
    let pod = cri.pod("pod").run()?;
    let line = "x".repeat(1023);
    let script = format!("yes {line} | head -n 8192 >/tmp/f; exec cat /tmp/f");
    assert!(pod.container("burst", &script).output()? == [&*line; 8192].join("\n"));

    let app = pod
        .container("app", &format!("echo before; {IDLE}"))
        .start()?;
    app.wait_for_log("before")?;
    fs::rename(&app.log_path, pod.path("rotated"))?;
    app.reopen_log()?;
    app.sh("echo after >/proc/1/fd/2")?;
    assert_eq!(app.wait_for_log("after")?, "after");
    Ok(())
}

#[test]
fn exec_loses_no_byte_either_way() -> Result<()> {
    let cri = Cri::start()?;
    let pod = cri.pod("pod").run()?;
    let app = pod.container("app", IDLE).start()?;

    let mut exec = app.exec("head -c 8m /large; exit 7", false)?;
    assert!(exec.read(1, 8 << 20)? == vec![1; 8 << 20]);
    exec.expect(3, r#""reason":"ExitCode","message":"7""#)?;

    let input: Vec<u8> = (0..5u32 << 20).flat_map(u32::to_le_bytes).collect();
    fs::write(pod.path("input"), &input)?;
    let sum = crate::on_host(&format!("md5sum <{:?}", pod.path("input")))?;
    let mut exec = app.exec("head -c 20m | md5sum >&2", false)?;
    exec.send(0, &input)?;
    assert_eq!(exec.expect(2, "\n")?.trim(), sum);

    let mut stalled = app.exec("yes", false)?;
    stalled.expect(1, "y\n")?;
    blocked::on_output("$(pidof yes)", |script| app.sh(script))?;
    assert_eq!(app.sh("echo others go on")?, "others go on");
    Ok(())
}

#[test]
fn attach_and_terminals() -> Result<()> {
    let cri = Cri::start()?;
    let pod = cri.pod("pod").run()?;
    let shell = |name, tty| {
        let spec = pod.container(name, "exec sh");
        spec.edit(|c| (c.stdin, c.tty) = (true, tty)).start()
    };
    let plain = shell("plain", false)?;
    let mut attached = plain.attach(false)?;
    attached.send(0, b"echo $((6 * 7)); echo wrong >&2\n")?;
    assert_eq!(attached.expect(1, "\n")?, "42\n");
    assert_eq!(attached.expect(2, "\n")?, "wrong\n");

    let terminal = shell("terminal", true)?;
    for mut stream in [plain.exec("exec sh", true)?, terminal.attach(true)?] {
        stream.send(4, br#"{"Width": 123, "Height": 45}"#)?;
        let script = "until [ \"$(stty size)\" = '45 123' ]; do sleep 0.1; done; tty; exit 3\n";
        stream.send(0, script.as_bytes())?;
        stream.expect(1, "/dev/pts/")?;
    }
    assert_eq!(terminal.wait()?.exit_code, 3);
    Ok(())
}
