//! `squeezy`, the operator's command. `docs/reference/commands.md` is its manual.

mod arguments;
mod bug_report;
mod check;
mod control;
mod listing;
mod logs;
mod metrics;
mod output;
mod report;
mod saving;
mod sleep;
mod snapshots;
mod top;
mod vms;

use std::io::{self, ErrorKind};
use std::process::ExitCode;
use std::sync::Arc;

use anyhow::Result;
use clap::{CommandFactory, Parser};
use squeezy_config::Config;
use squeezy_layout::{Prefix, SHIM, Version};
use squeezy_state::set_supervisor_program;

use arguments::{Arguments, Command};
use output::{print, print_json};
use report::Report;

#[tokio::main(flavor = "current_thread")]
async fn main() -> ExitCode {
    let Err(error) = run(Arguments::parse().command).await else {
        return ExitCode::SUCCESS;
    };
    if error.is::<output::ReaderGone>() {
        return ExitCode::SUCCESS;
    }
    let is_denied = |error: &io::Error| error.kind() == ErrorKind::PermissionDenied;
    let hint = match error.downcast_ref().is_some_and(is_denied) {
        true => ": run this as root",
        false => "",
    };
    eprintln!("squeezy: {}{hint}", output::plain(&format!("{error:#}")));
    ExitCode::FAILURE
}

async fn run(command: Command) -> Result<()> {
    set_supervisor_program(Version::own()?.file(SHIM));
    // Discard the libraries' logs, since the command reports errors itself.
    squeezy_logging::set_root(slog::Logger::root(slog::Discard, slog::o!()));
    match command {
        Command::Check(arguments) => check::run(&arguments).await,
        Command::Ls(format) if format.json => print_json(&Report::take().await?),
        Command::Ls(_) => print(&listing::render(&Report::take().await?)),
        Command::Top(arguments) => top::run(&arguments).await,
        Command::Logs(arguments) => logs::run(&arguments).await,
        Command::Drain { which, wait } => control::drain(&which, wait).await,
        Command::Stop { which, force } => control::stop(&which, force).await,
        Command::Sleep(which) => sleep::run(&which.pod, false).await,
        Command::Wake(which) => sleep::run(&which.pod, true).await,
        Command::Snapshots(arguments) => snapshots::run(&arguments),
        Command::Config { file, format } => {
            let config = Config::load(file.path.as_deref())?.effective()?;
            match format.json {
                true => print_json(&config),
                false => print(&toml::to_string(&config)?),
            }
        }
        Command::Metrics {
            listen,
            kubernetes,
            file,
        } => {
            let (path, watch) = (file.path, Default::default());
            let config = Arc::new(metrics::OwnConfig { path, watch });
            match listen {
                Some(address) => metrics::serve(address, kubernetes, config).await,
                None => print(&metrics::text(Some(config)).await?),
            }
        }
        Command::Report(arguments) => bug_report::run(&arguments).await,
        Command::Install { prefix } => {
            let installed = Prefix::lock(&prefix)?.install(&Version::own()?)?;
            print(&format!(
                "Installed {installed} under {}.\n",
                prefix.display()
            ))
        }
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Arguments::command(), "squeezy", &mut script);
            print(&String::from_utf8(script)?)
        }
    }
}
