//! The `squeezy` command.

mod check;
mod cloud_hypervisor;
mod config;
mod control;
mod logs;
mod report;
mod saving;
mod sleep;
mod spares;
mod views;

use anyhow::Result;
use serde_json::Value;
use squeezy_integration::{Output, built};

/// `rest` is as typed in a shell.
fn typed(rest: &str) -> Result<String> {
    Ok(format!("{:?} {rest}", built("dist/bin/squeezy")?))
}

fn squeezy(rest: &str) -> Result<Output> {
    Output::of_script(&typed(rest)?)
}

fn json(rest: &str) -> Result<Value> {
    Ok(serde_json::from_str(
        &squeezy(&format!("{rest} --json"))?.stdout,
    )?)
}

/// Returns what it said on standard error.
fn failure(rest: &str, code: i32) -> Result<String> {
    let output = squeezy(rest)?;
    assert_eq!(output.code, code, "{rest}: {output:?}");
    Ok(output.stderr)
}

#[test]
fn it_keeps_the_conventions() -> Result<()> {
    let _node = squeezy_integration::Node::start()?;
    let version = format!("squeezy {}", env!("CARGO_PKG_VERSION"));
    assert_eq!(squeezy("--version")?.success()?, version);
    assert!(squeezy("stop --help")?.success()?.contains("Examples:"));
    for wrong in [
        "",
        "stop",
        "stop a --all",
        "top --interval 0",
        "metrics --listen 80",
    ] {
        failure(wrong, 2)?;
    }
    assert!(failure("logs ../vms", 1)?.contains("there is no VM or pool"));
    let completions = squeezy("completions bash")?.success()?;
    assert!(completions.contains("complete -F"), "{completions}");
    squeezy("completions bash | bash -n")?.success()?;
    let cut_off = squeezy("top --interval .1 | head -n 1")?;
    assert!(
        cut_off.stdout.starts_with("Host memory") && cut_off.stderr.is_empty(),
        "{cut_off:?}"
    );

    let on_a_terminal = |variables: &str| {
        let script = format!(
            "TERM=xterm {variables} script -qec '{}' /dev/null",
            typed("ls")?
        );
        Output::of_script(&script)?.success()
    };
    assert!(on_a_terminal("NO_COLOR=")?.contains('\x1b'));
    assert!(!on_a_terminal("NO_COLOR=1")?.contains('\x1b'));
    assert!(
        squeezy("ls")?
            .success()?
            .starts_with("VM / POD / CONTAINER")
    );
    Ok(())
}
