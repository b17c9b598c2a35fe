//! The shim's program. Its first argument can make it a VM's supervisor, or have it start spares.

use std::process::ExitCode;

use squeezy_error::{Context, Result};
use squeezy_shim::{placeholder, runtime};
use squeezy_state::{SPARES_ARGUMENT, SUPERVISOR_ARGUMENT, SpareOrder};

/// The limit is high, since each call that hangs on a dead disk keeps a thread.
const MAX_BLOCKING_THREADS: usize = 1 << 14;

fn main() -> ExitCode {
    if std::env::var_os(placeholder::VARIABLE).is_some() {
        placeholder::run();
        return ExitCode::SUCCESS;
    }
    let first = std::env::args_os().nth(1).unwrap_or_default();
    let result = match first.to_str() {
        Some("-v" | "-version" | "--version") => {
            println!("containerd-shim-squeezy-v2 {}", env!("CARGO_PKG_VERSION"));
            Ok(())
        }
        Some("-info") => runtime::print_info(),
        Some(SUPERVISOR_ARGUMENT) => block_on(squeezy_supervisor::run()),
        Some(SPARES_ARGUMENT) => block_on(start_spares()),
        _ if std::env::var_os("TTRPC_ADDRESS").is_none() => {
            eprintln!(
                "containerd starts this program: use --runtime {}",
                runtime::NAME
            );
            return ExitCode::from(2);
        }
        _ => block_on(runtime::run()),
    };
    if let Err(error) = result {
        slog::error!(squeezy_logging::root(), "{}", error);
        return ExitCode::FAILURE;
    }
    ExitCode::SUCCESS
}

async fn start_spares() -> Result<()> {
    let order = serde_json::from_str(&std::env::args().nth(2).unwrap_or_default());
    let order: SpareOrder = order.context("read the order for spares")?;
    order.fill().await
}

/// Runs one of the program's roles on the main thread. A single thread keeps an idle pod cheap, and
/// this thread outlives every child process that it starts.
fn block_on(role: impl Future<Output = Result<()>>) -> Result<()> {
    let mut runtime = tokio::runtime::Builder::new_current_thread();
    runtime.max_blocking_threads(MAX_BLOCKING_THREADS);
    let runtime = runtime.enable_all().build().context("start the runtime")?;
    let result = runtime.block_on(role);
    runtime.shutdown_background();
    result
}
