//! One binary with two roles: the shim that containerd starts for each pod ([`task`]), and the
//! supervisor that the first shim of a pool starts for its VM ([`supervisor`]).

mod agent;
mod error;
mod operator;
mod state;
mod supervisor;
mod task;

use std::path::Path;
use std::process::ExitCode;

use squeezy_protocol::supervisor::{PROBE, REVIVE};

use error::{Context, Result};

fn main() -> ExitCode {
    if std::env::var_os(task::likeness::VARIABLE).is_some() {
        task::likeness::run();
        return ExitCode::SUCCESS;
    }
    let args: Vec<_> = std::env::args_os().skip(1).collect();
    let result = match args.first().and_then(|first| first.to_str()) {
        Some("-v" | "-version" | "--version") => {
            println!("containerd-shim-squeezy-v2 {}", env!("CARGO_PKG_VERSION"));
            Ok(())
        }
        Some("-info") => task::print_info(),
        Some(supervisor::ARGUMENT) => block_on(supervisor::run()),
        Some(PROBE) => block_on(operator::probe(args.get(1).map(Path::new))),
        Some(REVIVE) => block_on(operator::revive()),
        _ if std::env::var_os("TTRPC_ADDRESS").is_none() => {
            eprintln!(
                "containerd starts this program: use --runtime {}",
                task::RUNTIME
            );
            return ExitCode::from(2);
        }
        _ => block_on(task::run()),
    };
    if let Err(error) = result {
        eprintln!("{error}");
        return ExitCode::FAILURE;
    }
    ExitCode::SUCCESS
}

/// One thread is enough, keeps an idle pod cheap, and outlives every child that it starts.
fn block_on(role: impl Future<Output = Result<()>>) -> Result<()> {
    let mut runtime = tokio::runtime::Builder::new_current_thread();
    let runtime = runtime.enable_all().build().context("start the runtime")?;
    let result = runtime.block_on(role);
    runtime.shutdown_background();
    result
}
