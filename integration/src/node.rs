//! A private containerd, with Squeezy on its PATH and the test image in its store.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU32, AtomicU64};

use anyhow::{Context, Result, ensure};
use nix::sys::signal::Signal;
use parking_lot::Mutex;
use squeezy_state::counters::Counters;
use squeezy_state::{CONSOLE_LOG, STATE_DIR};
use squeezy_util::Size;

use crate::image::Image;
use crate::{ContainerStatus, IMAGE, Output, Run, Status, Tasks, Turn, eventually, host, vmm};

/// Which containerd a node runs, and how.
pub struct Containerd {
    pub program: PathBuf,
    /// Where Squeezy is installed, if not in `target/dist`.
    pub prefix: Option<PathBuf>,
    /// Given the node's directory, sets up the CRI plugin and returns its part of the config.
    pub cri: Option<fn(&Path) -> Result<String>>,
}

impl Containerd {
    /// The one that a module in `integration/go` pins.
    pub fn built_from(module: &str) -> Result<Self> {
        let program = crate::built(&format!("go/{module}/containerd"))?;
        Ok(Self {
            program,
            ..Self::default()
        })
    }
}

impl Default for Containerd {
    fn default() -> Self {
        let program = "containerd".into();
        Self {
            program,
            prefix: None,
            cri: None,
        }
    }
}

pub struct Node {
    setup: Containerd,
    containerd: Mutex<Child>,
    /// How many the sandbox has had that are not this node's fault.
    kernel_warnings: AtomicU64,
    turn: Turn,
}

impl Node {
    pub fn start() -> Result<Self> {
        Self::with_config("")
    }

    /// `config` is the text of Squeezy's config file.
    pub fn with_config(config: &str) -> Result<Self> {
        Self::new(Containerd::default(), config)
    }

    /// The same, with containers that sleep after that many seconds.
    pub fn with_sleep(seconds: u32, config: &str) -> Result<Self> {
        let node = Self::start()?;
        node.set_config(&(node.sleep_config(seconds)? + config))?;
        Ok(node)
    }

    /// Mounts a file system of 2 GiB at the node's path `sleep`, and returns the lines of a config
    /// that uses it. The machine's own disks may be too full for sleep.
    pub fn sleep_config(&self, seconds: u32) -> Result<String> {
        let dir = self.path("sleep");
        crate::on_host(&format!(
            "mkfs.ext4 -q -m 0 -O ^has_journal -N 64 {dir:?}.img 2G
             mount --mkdir -o loop {dir:?}.img {dir:?}"
        ))?;
        Ok(format!(
            "vm.sleep_after_seconds = {seconds}\nvm.sleep_directory = {dir:?}\n"
        ))
    }

    /// The line of a config that keeps snapshots at the node's path `snapshots`.
    pub fn snapshots_config(&self) -> String {
        format!("snapshots.directory = {:?}\n", self.path("snapshots"))
    }

    /// What `squeezy snapshots` lists.
    pub fn snapshots(&self) -> Result<Vec<serde_json::Value>> {
        let (squeezy, config) = (crate::built("dist/bin/squeezy")?, self.path("squeezy.toml"));
        let json = crate::on_host(&format!("{squeezy:?} snapshots --json --config {config:?}"))?;
        let mut listing: serde_json::Value = serde_json::from_str(&json)?;
        Ok(serde_json::from_value(listing["snapshots"].take())?)
    }

    pub fn wait_for_snapshots(&self, count: usize) -> Result<()> {
        crate::within(crate::TIMEOUT, || {
            let all = self.snapshots()?;
            ensure!(all.len() == count, "{all:?}");
            Ok(())
        })
    }

    /// A node with a VMM's program that adds to the end of the guest kernel's command line.
    pub fn with_kernel_arguments(arguments: &str, config: &str) -> Result<Self> {
        Self::with_vmm_arguments(&vmm::adding_kernel_arguments(arguments), config)
    }

    /// The same, with a program that has a line of bash edit each `$word` of the VMM's command line.
    pub fn with_vmm_arguments(edit: &str, config: &str) -> Result<Self> {
        let node = Self::start()?;
        node.set_config(&(vmm::wrapped(edit)? + config))?;
        Ok(node)
    }

    pub fn new(setup: Containerd, config: &str) -> Result<Self> {
        let turn = Turn::take()?;
        let (cri, disabled) = match setup.cri {
            Some(set_up) => (set_up(turn.dir.path())?, ""),
            None => (String::new(), "'io.containerd.grpc.v1.cri'"),
        };
        let (root, state) = (turn.path("root"), turn.path("state"));
        let settings = format!(
            "version = 2\nroot = {root:?}\nstate = {state:?}\n\
             disabled_plugins = ['io.containerd.internal.v1.opt', {disabled}]\n\
             grpc.address = {:?}\n{cri}",
            turn.path("containerd.sock"),
        );
        fs::write(turn.path("containerd.toml"), settings)?;
        let node = Self {
            containerd: Self::spawn(&setup, &turn)?.into(),
            kernel_warnings: Counters::read()?.kernel_warnings.into(),
            setup,
            turn,
        };
        node.set_config(config)?;
        eventually(|| node.ctr(&["version"]))?;
        node.import_image("default")?;
        Ok(node)
    }

    fn spawn(
        Containerd {
            program, prefix, ..
        }: &Containerd,
        turn: &Turn,
    ) -> Result<Child> {
        let prefix = prefix.clone().map_or_else(|| crate::built("dist"), Ok)?;
        // Its own shim for runc is beside it.
        let dirs = [prefix.join("bin"), program.with_file_name("")];
        let dirs = dirs.into_iter().filter(|dir| dir.is_absolute());
        let inherited = std::env::var("PATH")?;
        let path = std::env::join_paths(dirs.chain(std::env::split_paths(&inherited)))?;
        let log = File::options()
            .create(true)
            .append(true)
            .open(turn.path("containerd.log"))?;
        let mut containerd = Command::new(program);
        containerd
            .arg("--config")
            .arg(turn.path("containerd.toml"))
            .env("PATH", path);
        containerd
            .stdin(Stdio::null())
            .stdout(Stdio::null())
            .stderr(log);
        containerd.spawn().context("start containerd")
    }

    /// Kills containerd, does something meanwhile, and starts it again.
    pub fn restart(&self, meanwhile: impl FnOnce() -> Result<()>) -> Result<()> {
        let mut containerd = self.containerd.lock();
        containerd.kill()?;
        containerd.wait()?;
        meanwhile()?;
        *containerd = Self::spawn(&self.setup, &self.turn)?;
        eventually(|| self.ctr(&["version"])).map(drop)
    }

    pub fn containerd_pid(&self) -> u32 {
        self.containerd.lock().id()
    }

    /// Since 1.7, a containerd that starts deletes the stopped tasks of any runtime.
    pub fn keeps_stopped_tasks(&self) -> Result<bool> {
        Ok(self.ctr(&["version"])?.contains(" 1.6."))
    }

    pub fn set_config(&self, config: &str) -> Result<()> {
        Ok(fs::write(
            self.path("squeezy.toml"),
            vmm::chosen_in(config)?,
        )?)
    }

    pub fn import_image(&self, namespace: &str) -> Result<()> {
        self.import(&Image::named(IMAGE), namespace)
    }

    pub fn import(&self, image: &Image, namespace: &str) -> Result<()> {
        let import = self.command(&["--namespace", namespace, "image", "import", "-"]);
        Output::of(&import, &image.archive()?)?.success().map(drop)
    }

    /// A path in the node's own directory, which is removed with the node.
    pub fn path(&self, name: &str) -> PathBuf {
        self.turn.path(name)
    }

    pub fn command(&self, args: &[&str]) -> Command {
        let mut ctr = Command::new("ctr");
        ctr.arg("--address")
            .arg(self.path("containerd.sock"))
            .args(args);
        ctr
    }

    pub fn ctr(&self, args: &[&str]) -> Result<String> {
        Output::of(&self.command(args), b"")?.success()
    }

    pub fn tasks(&self) -> Result<Tasks> {
        Tasks::connect(&self.path("containerd.sock"))
    }

    pub fn run(&self, id: &str) -> Run<'_> {
        Run::new(self, id)
    }

    pub fn exec_command(&self, id: &str, args: &[&str]) -> Command {
        static COUNT: AtomicU32 = AtomicU32::new(0);
        let exec = format!("exec{}", COUNT.fetch_add(1, Relaxed));
        self.command(&[&["task", "exec", "--exec-id", &exec, id], args].concat())
    }

    /// Runs a shell script in a running container.
    pub fn exec(&self, id: &str, script: &str) -> Result<Output> {
        Output::of(&self.exec_command(id, &["sh", "-c", script]), b"")
    }

    pub fn kill(&self, id: &str) -> Result<()> {
        self.ctr(&["task", "kill", "--signal", "KILL", id])
            .map(drop)
    }

    /// Removes a container with its task, in whatever state a fault has left them.
    pub fn remove(&self, id: &str) -> Result<()> {
        eventually(|| {
            let _ = self.ctr(&["task", "delete", "--force", id]);
            match self.ctr(&["container", "delete", id]) {
                Err(error) if !error.to_string().contains("not found") => Err(error),
                _ => Ok(()),
            }
        })
    }

    /// Makes a directory of the node's, and returns `ctr`'s flags to mount it at `/NAME`.
    pub fn volume(&self, name: &str, options: &str) -> Result<[String; 2]> {
        fs::create_dir_all(self.path(name))?;
        let source = self.path(name).display().to_string();
        Ok([
            "--mount".into(),
            format!("type=bind,src={source},dst=/{name},options=rbind:{options}"),
        ])
    }

    pub fn vms(&self) -> Result<Vec<Status>> {
        host::vm_dirs().iter().map(host::status).collect()
    }

    /// The node must have exactly one.
    pub fn vm(&self) -> Result<Status> {
        let mut vms = self.vms()?;
        ensure!(vms.len() == 1, "there are {} VMs", vms.len());
        Ok(vms.remove(0))
    }

    /// Signals the supervisor of the node's one VM, and returns once another has taken over.
    pub fn kill_supervisor(&self, signal: Signal) -> Result<()> {
        let old = self.vm()?;
        host::signal(old.supervisor_pid, signal)?;
        self.wait_for_successor(&old)
    }

    /// Waits until the VM has another supervisor than it had in `old`.
    pub fn wait_for_successor(&self, old: &Status) -> Result<()> {
        eventually(|| {
            let new = self.vm()?;
            ensure!(new.supervisor_pid != old.supervisor_pid && new.vmm_pid == old.vmm_pid);
            Ok(())
        })
    }

    /// Fails unless a line of some VM's log has all of these parts.
    pub fn logged(&self, parts: &[&str]) -> Result<()> {
        let read = |dir: &PathBuf| fs::read_to_string(dir.join("supervisor.log"));
        let logs: String = host::vm_dirs().iter().flat_map(read).collect();
        let is_it = |line: &str| parts.iter().all(|part| line.contains(part));
        ensure!(logs.lines().any(is_it), "no {parts:?} in:\n{logs}");
        Ok(())
    }

    /// What the host spends on the memory of the node's one VM.
    pub fn host_memory(&self) -> Result<Size> {
        let vm = self.vm()?;
        Ok(vm.partitions_resident + vm.boot_resident)
    }

    pub fn container(&self, id: &str) -> Result<ContainerStatus> {
        let mut containers = self.vm()?.containers.into_iter();
        containers
            .find(|c| c.id == id)
            .with_context(|| format!("the VM has no container {id}"))
    }

    /// Waits until the container has exited and the host has all of its partition.
    pub fn unplugged(&self, id: &str) -> Result<ContainerStatus> {
        eventually(|| {
            let container = self.container(id)?;
            ensure!(
                !container.running && container.plugged == Size::ZERO,
                "{container:?}"
            );
            Ok(container)
        })
    }

    /// Waits until the VM has no pod, and nothing of one.
    pub fn wait_until_empty(&self) -> Result<()> {
        eventually(|| {
            let vm = self.vm()?;
            // A kernel object that lives on keeps its block.
            let memory = vm.granted.max(vm.plugged).max(vm.partitions_resident);
            ensure!(vm.pods == 0 && memory <= vm.lent, "{vm:?}");
            let mounts = host::mounts_under(STATE_DIR)?;
            ensure!(mounts.len() == 2, "more than the two shares: {mounts:?}");
            let exports = host::exports();
            ensure!(exports.is_empty(), "{exports:?}");
            let shims = host::squeezy_processes();
            ensure!(
                !shims
                    .iter()
                    .any(|(_, command)| command.contains("-namespace")),
                "{shims:?}"
            );
            Ok(())
        })
    }

    /// Waits until there is no VM, and nothing of one.
    pub fn wait_until_gone(&self) -> Result<()> {
        eventually(|| {
            let (processes, dirs) = (host::squeezy_processes(), host::vm_dirs());
            let mounts = [
                host::mounts_under(STATE_DIR)?,
                host::mounts_under(self.path(""))?,
            ];
            let left = [dirs, mounts.concat(), host::vm_cgroups()].concat();
            ensure!(
                processes.is_empty() && left.is_empty(),
                "{processes:?} {left:?}"
            );
            Ok(())
        })
    }

    /// How many warnings guests' kernels have given since the last call. Any that are left when the
    /// node is dropped fail the test.
    pub fn take_kernel_warnings(&self) -> Result<u64> {
        let all = Counters::read()?.kernel_warnings;
        Ok(all.saturating_sub(self.kernel_warnings.swap(all, Relaxed)))
    }

    pub fn log(&self) -> String {
        fs::read_to_string(self.path("containerd.log")).unwrap_or_default()
    }
}

impl Drop for Node {
    fn drop(&mut self) {
        // The test runner shows this only for a test that failed.
        if std::thread::current().name() != Some("main") {
            let ours = |line: &&str| {
                (line.contains("level=warn ") && !line.contains("is emulated"))
                    || line.contains("panic")
            };
            self.log()
                .lines()
                .filter(ours)
                .for_each(|line| eprintln!("{line}"));
            for dir in log_dirs() {
                for log in ["supervisor.log", "console.log"] {
                    eprint!("{}", fs::read_to_string(dir.join(log)).unwrap_or_default());
                }
            }
        }
        // A console's log goes with its VM, and can still be read if it is open.
        let consoles = Vec::from_iter(log_dirs().flat_map(|dir| File::open(dir.join(CONSOLE_LOG))));
        let containerd = self.containerd.get_mut();
        let _ = containerd.kill();
        let _ = containerd.wait();
        // The sandbox has its own pids, so these all descend from this node's containerd.
        for (pid, command) in host::squeezy_processes() {
            if command.contains("-namespace") {
                let _ = host::signal(pid, Signal::SIGKILL);
            }
        }
        for dir in host::vm_dirs() {
            host::stop(&dir);
        }
        for mount in host::mounts_under(self.path(""))
            .unwrap_or_default()
            .iter()
            .rev()
        {
            let _ = rustix::mount::unmount(mount, rustix::mount::UnmountFlags::DETACH);
        }
        if let Err(error) = self.wait_until_gone() {
            eprintln!("the node did not stop: {error}");
        }
        if !std::thread::panicking() {
            let warnings = self.take_kernel_warnings().map_err(|e| e.to_string());
            assert!(
                warnings == Ok(0),
                "a guest's kernel has warned of a fault ({warnings:?}): {}",
                first_report(consoles)
            );
        }
    }
}

/// The directories of the VMs that have failed, and of those that run.
fn log_dirs() -> impl Iterator<Item = PathBuf> {
    let failed = fs::read_dir(format!("{STATE_DIR}/failures")).into_iter();
    let failed = failed.flatten().flatten().map(|entry| entry.path());
    failed.chain(host::vm_dirs())
}

/// What the consoles have from the first warning on.
fn first_report(consoles: Vec<File>) -> String {
    let logs = String::from_iter(consoles.into_iter().flat_map(std::io::read_to_string));
    let is_warning = |line: &&str| {
        ["WARNING: ", "BUG", "Oops: "]
            .iter()
            .any(|w| line.contains(w))
    };
    let report = logs.lines().skip_while(|line| !is_warning(line));
    Vec::from_iter(report).join("\n")
}
