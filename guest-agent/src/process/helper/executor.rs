//! The last steps before a workload's first instruction, done as runc does them.
//!
//! libcontainer gives an exec no seccomp filter, and loads a filter too late without no_new_privs.
//! So the filter and the capabilities are taken out of the spec, and applied here.

use std::ffi::CString;
use std::fs::File;
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use libcontainer::syscall::syscall::create_syscall;
use libcontainer::workload::{Executor, ExecutorError, ExecutorValidationError};
use nix::sys::signal::{SigHandler, Signal, signal};
use nix::sys::stat::{SFlag, fstat};
use nix::unistd::{dup2_stderr, dup2_stdout};
use oci_spec::runtime::{LinuxCapabilities, LinuxSeccomp, Process, Spec};
use rustix::fs::{Access, AtFlags, CWD, OFlags, accessat, fcntl_getfl};
use serde::{Deserialize, Serialize};
use squeezy_error::{Context, Error, Result};

use super::users::Entrance;

/// A process's seccomp filter and capabilities.
#[derive(Clone, Serialize, Deserialize)]
pub struct Confinement {
    /// In the order of loading.
    filters: Vec<LinuxSeccomp>,
    capabilities: LinuxCapabilities,
    no_new_privileges: bool,
    /// The helper sets this for an exec in a user namespace.
    #[serde(skip)]
    pub(super) entrance: Option<Arc<Entrance>>,
}

impl Confinement {
    /// Takes the capabilities out of `process`. A process that lists none gets none.
    pub fn take(process: &mut Process, seccomp: Option<LinuxSeccomp>) -> Result<Self> {
        let none = || serde_json::from_str("{}").context("describe no capabilities");
        let mut capabilities = process.capabilities().clone().map_or_else(none, Ok)?;
        // libcontainer leaves a set alone if it is absent, where runc empties it.
        let or_empty = |set: &Option<_>| Some(set.clone().unwrap_or_default());
        capabilities.set_bounding(or_empty(capabilities.bounding()));
        capabilities.set_effective(or_empty(capabilities.effective()));
        capabilities.set_permitted(or_empty(capabilities.permitted()));
        capabilities.set_inheritable(or_empty(capabilities.inheritable()));
        process.set_capabilities(None);
        Ok(Self {
            filters: seccomp.into_iter().collect(),
            capabilities,
            no_new_privileges: process.no_new_privileges() == Some(true),
            entrance: None,
        })
    }

    /// Makes it seem that the kernel has no io_uring.
    pub fn forbid_io_uring(&mut self) -> Result<()> {
        let filter = serde_json::from_value(serde_json::json!({
            "defaultAction": "SCMP_ACT_ALLOW",
            "architectures": ["SCMP_ARCH_X86_64", "SCMP_ARCH_X86", "SCMP_ARCH_X32"],
            "syscalls": [
                {"names": ["io_uring_setup"], "action": "SCMP_ACT_ERRNO", "errnoRet": libc::ENOSYS},
            ],
        }));
        // The spec's filter may forbid loading another.
        self.filters.insert(0, filter.context("describe a filter")?);
        Ok(())
    }

    fn load_filter(&self) -> Result<()> {
        for filter in &self.filters {
            libcontainer::seccomp::initialize_seccomp(filter).context("load the seccomp filter")?;
        }
        Ok(())
    }

    fn prepare(&self, process: &Process) -> Result<()> {
        if let Some(entrance) = &self.entrance {
            entrance.enter(process.user())?;
        }
        give_stdio_to(process.user().uid())?;
        make_null_writable().context("open /dev/null")?;
        // SAFETY: this installs no handler. Rust ignores SIGPIPE, and exec would pass that on.
        unsafe { signal(Signal::SIGPIPE, SigHandler::SigDfl) }.context("reset SIGPIPE")?;
        // Without no_new_privs, loading a filter takes a capability that is about to go.
        if !self.no_new_privileges {
            self.load_filter()?;
        }
        libcontainer::capabilities::drop_privileges(&self.capabilities, &*create_syscall())
            .context("drop capabilities")?;
        find_program(process).map(drop)
    }

    fn launch(&self, process: &Process) -> Result<std::convert::Infallible> {
        let program = find_program(process)?;
        let doing = format!("exec {}", program.display());
        let path = CString::new(program.as_os_str().as_bytes()).context(&doing)?;
        let args = process.args().iter().flatten();
        let args = args.map(|arg| CString::new(arg.as_str()).context(&doing));
        let args = args.collect::<Result<Vec<_>>>()?;
        if self.no_new_privileges {
            self.load_filter()?;
        }
        nix::unistd::execv(&path, &args).context(&doing)
    }
}

fn process_of(spec: &Spec) -> Result<&Process> {
    let missing = || Error::Invalid("the spec has no process".into());
    spec.process().as_ref().ok_or_else(missing)
}

impl Executor for Confinement {
    fn validate(&self, spec: &Spec) -> std::result::Result<(), ExecutorValidationError> {
        process_of(spec)
            .and_then(|process| self.prepare(process))
            .map_err(|error| ExecutorValidationError::ArgValidationError(error.to_string()))
    }

    fn exec(&self, spec: &Spec) -> std::result::Result<(), ExecutorError> {
        let Err(error) = process_of(spec).and_then(|process| self.launch(process));
        eprintln!("{error}");
        std::process::exit(1)
    }
}

/// Lets a user other than root open `/dev/stdout` and the like.
fn give_stdio_to(uid: u32) -> Result<()> {
    let null = std::fs::metadata("/dev/null").map(|null| null.rdev()).ok();
    let (stdin, stdout, stderr) = (std::io::stdin(), std::io::stdout(), std::io::stderr());
    for fd in [stdin.as_fd(), stdout.as_fd(), stderr.as_fd()] {
        let stat = fstat(fd).context("inspect stdio")?;
        let is_pipe = stat.st_mode & SFlag::S_IFMT.bits() == SFlag::S_IFIFO.bits();
        if stat.st_uid != uid && (is_pipe || null.is_some_and(|null| null != stat.st_rdev)) {
            std::os::unix::fs::fchown(fd, Some(uid), None).context("give stdio to the user")?;
        }
    }
    Ok(())
}

/// libcontainer opens `/dev/null` again in the container, but only for reading.
fn make_null_writable() -> std::io::Result<()> {
    let is_read_only =
        |fd: BorrowedFd| fcntl_getfl(fd).map(|flags| flags & OFlags::ACCMODE == OFlags::RDONLY);
    if is_read_only(std::io::stdout().as_fd())? {
        let null = File::options().read(true).write(true).open("/dev/null")?;
        dup2_stdout(&null)?;
        dup2_stderr(&null)?;
    }
    Ok(())
}

fn check_executable(path: &Path) -> std::io::Result<()> {
    if path.metadata()?.is_dir() {
        return Err(std::io::ErrorKind::IsADirectory.into());
    }
    Ok(accessat(CWD, path, Access::EXEC_OK, AtFlags::EACCESS)?)
}

/// Finds the program to run. Errors have runc's wording, which clients such as nerdctl match on.
fn find_program(process: &Process) -> Result<PathBuf> {
    let name = process.args().iter().flatten().next();
    let name = name.ok_or_else(|| Error::Invalid("process.args is empty".into()))?;
    let failed = |cause: String| Error::Invalid(format!("exec: {name:?}: {cause}"));
    if name.contains('/') {
        let checked = check_executable(Path::new(name));
        checked.map_err(|error| failed(error.to_string().to_lowercase()))?;
        return Ok(name.into());
    }
    let mut env = process.env().iter().flatten().rev();
    let path = env.find_map(|variable| variable.strip_prefix("PATH="));
    path.into_iter()
        .flat_map(std::env::split_paths)
        .map(|dir| dir.join(name))
        .find(|candidate| check_executable(candidate).is_ok())
        .ok_or_else(|| failed("executable file not found in $PATH".into()))
}
