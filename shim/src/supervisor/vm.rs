//! A running VM: its processes, its memory and the ways to talk to it.

use std::collections::HashMap;
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream as StdStream;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use squeezy_protocol::agent::{AgentClient, Clock, HelloRequest};
use squeezy_protocol::guest::Share;
use squeezy_protocol::{VERSION, mux};
use tokio::net::UnixStream;
use tokio::process::Child;
use tokio::task::JoinHandle;

use super::console::Console;
use super::memory::GuestMemory;
use super::network::Network;
use super::qemu::{self, Devices, Starting, Vmm};
use super::share::{ServedDir, ShareDir};
use super::virtiofsd;
use crate::agent;
use crate::config::VmPlan;
use crate::error::{Context, Error, Result};
use crate::state::VmDir;

const BOOT_TIMEOUT: Duration = Duration::from_secs(90);
/// Lets a dying process say why, and be seen to be the cause.
const LAST_WORDS: Duration = Duration::from_millis(200);

/// What the driver needs of a VM.
pub struct Controls {
    pub vmm: Vmm,
    pub vmm_pid: u32,
    pub agent: AgentClient,
    pub port: mux::Opener,
    pub memory: GuestMemory,
    pub network: Arc<Network>,
}

pub struct Vm {
    pub controls: Arc<Controls>,
    processes: Processes,
}

struct Processes {
    children: Vec<(&'static str, Child)>,
    /// With the pid of each one's virtiofsd, until the guest is up.
    shares: Vec<(Share, ShareDir, u32)>,
    port: JoinHandle<std::io::Error>,
    console: Console,
}

impl Vm {
    pub async fn boot(dir: &VmDir, plan: &VmPlan) -> Result<(Self, HashMap<Share, ServedDir>)> {
        let console = Console::new(dir.file("console.log")).context("open the console")?;
        let memory = GuestMemory::new(plan).context("make a huge tmpfs for the guest's memory")?;
        let (network, tap) = Network::new()?;
        let (port, agent) = port_pair().context("make the agent's port")?;
        let (port, pump) = mux::Opener::new(port);
        let mut processes = Processes {
            children: Vec::new(),
            shares: Vec::new(),
            port: tokio::spawn(pump),
            console,
        };

        let booted = async {
            let (vmm_pid, vmm) = processes.start(dir, plan, &memory, agent, tap)?;
            let greeted = tokio::time::timeout(BOOT_TIMEOUT, greet(vmm, &port));
            let error = tokio::select! {
                error = processes.failure() => return Err(error),
                greeted = greeted => match greeted {
                    Ok(Ok((vmm, agent))) => return Ok((vmm_pid, vmm, agent)),
                    Ok(Err(error)) => error.to_string(),
                    Err(_) => format!("the guest did not come up in {BOOT_TIMEOUT:?}"),
                },
            };
            Err(processes.explain(error).await)
        };
        let booted = booted.await;
        let booted = booted.and_then(|booted| Ok((booted, processes.served_dirs()?)));
        match booted.context("boot the VM") {
            Ok(((vmm_pid, vmm, agent), shares)) => {
                let controls = Arc::new(Controls {
                    vmm,
                    vmm_pid,
                    agent,
                    port,
                    memory,
                    network,
                });
                let vm = Self {
                    controls,
                    processes,
                };
                Ok((vm, shares))
            }
            Err(error) => {
                processes.stop().await;
                Err(error)
            }
        }
    }

    /// Waits until the VM is of no more use, and says why.
    pub async fn failure(&mut self) -> Error {
        self.processes.failure().await
    }

    pub async fn stop(mut self) {
        self.processes.stop().await;
    }
}

fn port_pair() -> std::io::Result<(UnixStream, StdStream)> {
    let (ours, theirs) = StdStream::pair()?;
    ours.set_nonblocking(true)?;
    Ok((UnixStream::from_std(ours)?, theirs))
}

async fn greet(vmm: Starting, port: &mux::Opener) -> Result<(Vmm, AgentClient)> {
    let vmm = vmm.connect().await?;
    let client = agent::connect(port.open().await.context("reach the agent")?).await?;
    let hello = HelloRequest {
        version: VERSION,
        ..Default::default()
    };
    let theirs = agent::call(client.hello(agent::context(), &hello)).await?;
    if theirs.version != VERSION {
        let cause = format!("the agent has version {}, not {VERSION}", theirs.version);
        return Err(Error::Failed(cause));
    }
    set_clock(&client).await?;
    Ok((vmm, client))
}

pub async fn set_clock(client: &AgentClient) -> Result<()> {
    let now = SystemTime::UNIX_EPOCH.elapsed().context("read the clock")?;
    let clock = Clock {
        unix_nanos: u64::try_from(now.as_nanos()).context("read the clock")?,
        ..Default::default()
    };
    let set = client.set_clock(agent::context(), &clock);
    agent::call(set).await.map(drop)
}

impl Processes {
    fn start(
        &mut self,
        dir: &VmDir,
        plan: &VmPlan,
        memory: &GuestMemory,
        agent: StdStream,
        tap: OwnedFd,
    ) -> Result<(u32, Starting)> {
        let mut shares = Vec::new();
        for share in Share::ALL {
            let share_dir = ShareDir::new(&dir.file(share.tag()));
            let share_dir = share_dir.context("set up the VM's shared directory")?;
            let (child, socket) = virtiofsd::start(&plan.virtiofsd, dir, share, &self.console)
                .context(format_args!("start {}", plan.virtiofsd.display()))?;
            self.shares
                .push((share, share_dir, child.id().unwrap_or_default()));
            self.children.push(("virtiofsd", child));
            shares.push((share, socket));
        }
        let (child, vmm) = qemu::start(plan, memory, Devices { agent, tap, shares }, &self.console)
            .context(format_args!("start {}", plan.qemu.display()))?;
        let pid = child.id().unwrap_or_default();
        self.children.insert(0, ("QEMU", child));
        Ok((pid, vmm))
    }

    fn served_dirs(&mut self) -> Result<HashMap<Share, ServedDir>> {
        let served = self.shares.drain(..).map(|(share, dir, pid)| {
            let served = dir.served_by(pid).context("find virtiofsd's namespace")?;
            Ok((share, served))
        });
        served.collect()
    }

    async fn failure(&mut self) -> Error {
        let exits = self.children.iter_mut().map(|(_, c)| Box::pin(c.wait()));
        let cause = tokio::select! {
            _ = futures::future::select_all(exits) => "the VM stopped".into(),
            Ok(error) = &mut self.port => format!("the agent's port failed: {error}"),
        };
        self.explain(cause).await
    }

    async fn explain(&mut self, mut cause: String) -> Error {
        tokio::time::sleep(LAST_WORDS).await;
        for (name, child) in &mut self.children {
            if let Ok(Some(status)) = child.try_wait() {
                cause += &format!("; {name} ended with {status}");
            }
        }
        let last_lines = self.console.last_lines();
        Error::Failed(format!("{cause}; the console's last lines: [{last_lines}]"))
    }

    /// virtiofsd's sandboxed child leaves when the VMM hangs up, and its parent follows.
    async fn stop(&mut self) {
        for (index, (_, child)) in self.children.iter_mut().enumerate() {
            if index > 0 {
                let _ = tokio::time::timeout(Duration::from_secs(2), child.wait()).await;
            }
            let _ = child.kill().await;
        }
    }
}
