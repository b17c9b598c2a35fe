//! `ctr run`, and what it prints.

use std::io::Write;
use std::path::Path;
use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};
use squeezy_util::Size;

use crate::{IMAGE, Node, RUNTIME, Session, TIMEOUT};

#[derive(Debug)]
pub struct Output {
    pub code: i32,
    pub stdout: String,
    pub stderr: String,
}

impl Output {
    pub fn of(command: &Command, input: &[u8]) -> Result<Self> {
        let mut limited = Command::new("timeout");
        limited.args(["--signal=KILL", &TIMEOUT.as_secs().to_string()]);
        limited.arg(command.get_program()).args(command.get_args());
        limited
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(Stdio::piped());
        let mut child = limited.spawn()?;
        let mut stdin = child.stdin.take().context("no pipe")?;
        let output = std::thread::scope(|scope| {
            scope.spawn(move || stdin.write_all(input));
            child.wait_with_output()
        })?;
        Ok(Self {
            code: output
                .status
                .code()
                .with_context(|| format!("{command:?} timed out"))?,
            stdout: String::from_utf8_lossy(&output.stdout).into(),
            stderr: String::from_utf8_lossy(&output.stderr).into(),
        })
    }

    /// Runs a shell script in the sandbox, which is the containers' host.
    pub fn of_script(script: &str) -> Result<Self> {
        Self::of(Command::new("sh").args(["-ec", script]), b"")
    }

    /// Standard output, trimmed, if it exited with 0.
    pub fn success(self) -> Result<String> {
        ensure!(self.code == 0, "{self:?}");
        Ok(self.stdout.trim().into())
    }
}

/// A `ctr run` in the making.
pub struct Run<'a> {
    node: &'a Node,
    id: String,
    namespace: String,
    runtime: String,
    image: &'static str,
    flags: Vec<String>,
}

impl<'a> Run<'a> {
    pub(crate) fn new(node: &'a Node, id: &str) -> Self {
        Self {
            node,
            id: id.into(),
            namespace: "default".into(),
            runtime: RUNTIME.into(),
            image: IMAGE,
            flags: Vec::new(),
        }
    }

    pub fn flags(mut self, flags: &[impl AsRef<str>]) -> Self {
        self.flags
            .extend(flags.iter().map(|flag| flag.as_ref().into()));
        self
    }

    /// Binds a path of the host's. `options` are as in `rbind:ro`.
    pub fn mount(self, source: impl AsRef<Path>, target: &str, options: &str) -> Self {
        let source = source.as_ref().display();
        self.flags(&[
            "--mount",
            &format!("type=bind,src={source},dst={target},options={options}"),
        ])
    }

    /// Runs it in another VM than the others.
    pub fn in_pool(self, pool: &str) -> Self {
        self.annotation("io.containerd.squeezy.pool", pool)
    }

    pub fn limit(self, limit: Size) -> Self {
        self.flags(&["--memory-limit", &limit.bytes().to_string()])
    }

    pub fn annotation(self, key: &str, value: &str) -> Self {
        self.flags(&["--annotation", &format!("{key}={value}")])
    }

    /// Lets the workload see physical addresses.
    pub fn auditable(self) -> Self {
        self.flags(&["--cap-add", "CAP_SYS_ADMIN"])
    }

    pub fn namespace(mut self, namespace: &str) -> Self {
        self.namespace = namespace.into();
        self
    }

    pub fn image(self, image: &'static str) -> Self {
        Self { image, ..self }
    }

    /// Runs it on runc instead, for comparison.
    pub fn on_runc(mut self, on_runc: bool) -> Self {
        if on_runc {
            self.runtime = "io.containerd.runc.v2".into();
        }
        self
    }

    /// Runs it with the shim at this path instead, and the default config.
    pub fn with_shim(self, shim: &Path) -> Self {
        let runtime = shim.display().to_string();
        Self { runtime, ..self }
    }

    fn ctr(&self, verb: &[&str], args: &[&str]) -> Command {
        let mut ctr = self.node.command(&["--namespace", &self.namespace]);
        ctr.args(verb).args(["--runtime", &self.runtime]);
        if self.runtime == RUNTIME {
            ctr.arg("--runtime-config-path");
            ctr.arg(self.node.path("squeezy.toml"));
        }
        ctr.args(&self.flags)
            .args(["--", self.image, &self.id])
            .args(args);
        ctr
    }

    pub fn command(&self, args: &[&str]) -> Command {
        self.ctr(&["run"], args)
    }

    /// Makes the container, with no task.
    pub fn create(self, args: &[&str]) -> Result<()> {
        let create = self.ctr(&["container", "create"], args);
        Output::of(&create, b"")?.success().map(drop)
    }

    /// Runs a shell script to its end, and removes the container.
    pub fn sh(self, script: &str) -> Result<Output> {
        // ctr never passes on an end of input that comes before the task exists.
        let script = format!("exec </dev/null; {script}");
        Output::of(&self.flags(&["--rm"]).command(&["sh", "-c", &script]), b"")
    }

    /// Starts it in the background. Its task stays after it has exited.
    pub fn detach(self, args: &[&str]) -> Result<()> {
        Output::of(&self.flags(&["--detach"]).command(args), b"")?
            .success()
            .map(drop)
    }

    /// Starts the workload, and waits until it listens. The container goes when it exits.
    pub fn workload(self) -> Result<Session> {
        let mut session = Session::start(self.flags(&["--rm"]).command(&["workload"]))?;
        session.ask("ping")?;
        Ok(session)
    }

    /// The same, with some memory touched, so that `verify` can show that it has come to no harm.
    pub fn workload_with_data(self) -> Result<Session> {
        let mut session = self.workload()?;
        session.ask("touch 1").map(|_| session)
    }

    /// Starts the workload as an exec, in a container whose task stays after it has exited.
    pub fn kept_workload(self) -> Result<Session> {
        let exec = self.node.exec_command(&self.id, &["workload"]);
        self.detach(&["workload", "pause"])?;
        let mut session = Session::start(exec)?;
        session.ask("ping")?;
        Ok(session)
    }
}
