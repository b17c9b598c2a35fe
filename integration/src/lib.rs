//! Sets up the real thing for tests, the demo and the benchmark. They run in `hack/sandbox.sh`.
//!
//! A [`Node`] is a private containerd with Squeezy and an image. A [`cri::Cri`] drives one as
//! the kubelet would, and a [`cluster::Cluster`] has a real one. A [`BareVm`] is the guest's
//! kernel, with a shell in place of the agent.

mod bare_vm;
pub mod blocked;
pub mod cluster;
pub mod contention;
pub mod cri;
pub mod erofs;
pub mod host;
pub mod http;
pub mod image;
mod installed;
pub mod installer;
pub mod logs;
mod node;
pub mod packages;
mod run;
mod session;
pub mod soak;
mod status;
mod tasks;
pub mod vmm;

use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use tokio::sync::{Mutex, MutexGuard};

pub use bare_vm::{BareVm, BareVmSpec, Reclaim};
pub use image::IMAGE;
pub use installed::Installed;
pub use node::{Containerd, Node};
pub use run::{Output, Run};
pub use session::Session;
pub use squeezy_util::Size;
pub use status::{ContainerStatus, Status};
pub use tasks::Tasks;

pub const RUNTIME: &str = "io.containerd.squeezy.v2";

/// The annotations that name a container for snapshots, and choose the moment.
pub const SNAPSHOT: &str = "io.containerd.squeezy.snapshot";
pub const SNAPSHOT_AT: &str = "io.containerd.squeezy.snapshot-at";

/// How long a test waits for anything that should happen. It allows for an emulated guest.
pub const TIMEOUT: Duration = Duration::from_secs(180);

fn sandbox_path(variable: &str) -> Result<PathBuf> {
    let path = std::env::var_os(variable).map(PathBuf::from);
    path.context("run this through make, which builds the guest and sets up a sandbox")
}

/// Under `target/`.
pub fn built(path: &str) -> Result<PathBuf> {
    Ok(sandbox_path("SQUEEZY_BUILD")?.join(path))
}

/// Runs a shell script in the sandbox, and returns what it printed.
pub fn on_host(script: &str) -> Result<String> {
    Output::of_script(script)?.success()
}

/// A file of the project's.
pub fn source(path: &str) -> Result<PathBuf> {
    Ok(built("..")?.join(path))
}

/// Runs every shell block of a page of the manual, from the top of the checkout.
pub fn follow(page: &str, environment: &str) -> Result<String> {
    let text = std::fs::read_to_string(source(page)?)?;
    let blocks = text.split("```sh\n").skip(1);
    let script: String = blocks
        .filter_map(|block| block.split("```").next())
        .collect();
    ensure!(!script.is_empty(), "{page} has no commands");
    on_host(&format!("{environment}cd {:?}\n{script}", source("")?))
}

/// The kernel under test, with its config and its selftests.
pub fn kernel_dir() -> Result<PathBuf> {
    sandbox_path("SQUEEZY_KERNEL")
}

/// A scratch directory, and the sandbox to oneself: measurements and leak checks cover all of it.
struct Turn {
    dir: tempfile::TempDir,
    _lock: MutexGuard<'static, ()>,
}

impl Turn {
    fn take() -> Result<Self> {
        static SANDBOX: Mutex<()> = Mutex::const_new(());
        built("")?;
        let lock = SANDBOX.blocking_lock();
        Ok(Self {
            dir: tempfile::tempdir_in("/run")?,
            _lock: lock,
        })
    }

    fn path(&self, name: &str) -> PathBuf {
        self.dir.path().join(name)
    }
}

/// Polls until `check` passes. Its last error is the reason if it never does.
pub fn within<T>(timeout: Duration, mut check: impl FnMut() -> Result<T>) -> Result<T> {
    let deadline = Instant::now() + timeout;
    loop {
        match check() {
            Ok(value) => return Ok(value),
            Err(error) if Instant::now() > deadline => bail!("after {timeout:?}: {error:#}"),
            Err(_) => std::thread::sleep(Duration::from_millis(50)),
        }
    }
}

pub fn eventually<T>(check: impl FnMut() -> Result<T>) -> Result<T> {
    within(Duration::from_secs(60), check)
}

/// Does the work for each item, all at once.
pub fn together<I: Sync, T: Send>(
    items: &[I],
    work: impl Fn(&I) -> Result<T> + Sync,
) -> Result<Vec<T>> {
    std::thread::scope(|scope| {
        let threads: Vec<_> = (items.iter().map(|item| scope.spawn(|| work(item)))).collect();
        let ends = threads.into_iter().map(|thread| thread.join());
        ends.map(|end| end.ok().context("a thread panicked")?)
            .collect()
    })
}
