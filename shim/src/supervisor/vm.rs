//! A running VM: the ways to talk to it, and to tell that it has failed.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use squeezy_config::VmPlan;
use squeezy_protocol::agent::{AgentClient, HelloRequest};
use squeezy_protocol::guest::{GREETING, Share};
use squeezy_protocol::{Size, VERSION, mux};
use tokio::io::AsyncReadExt;
use tokio::task::JoinHandle;

use super::cap::Cap;
use super::console::Console;
use super::heartbeat;
use super::launch::{self, Launched};
use super::network::Network;
use super::process::Watched;
use super::qemu::Vmm;
use super::share::ServedDir;
use crate::agent;
use crate::error::{Context, Error, Result};
use crate::state::{VmDir, tally};

const BOOT_TIMEOUT: Duration = Duration::from_secs(90);
/// Lets a dying process say why, and be seen to be the cause.
const LAST_WORDS: Duration = Duration::from_millis(200);

/// What the driver and the leases need of a VM.
pub struct Controls {
    pub vmm: Vmm,
    pub agent: AgentClient,
    pub port: mux::Opener,
    pub network: Arc<Network>,
    pub shares: HashMap<Share, ServedDir>,
    pub cap: Cap,
}

impl Controls {
    /// Sets the most that the guest may have plugged, and the cap to match.
    pub async fn grant(&self, size: Size) -> Result<()> {
        self.cap.follow(size)?;
        self.vmm.grant(size).await
    }
}

pub struct Vm {
    pub controls: Arc<Controls>,
    witnesses: Witnesses,
    port: JoinHandle<std::io::Error>,
    patience: Duration,
}

/// All that can say why a VM failed.
struct Witnesses {
    processes: Vec<(&'static str, Watched)>,
    console: Console,
    cap: Cap,
}

impl Vm {
    pub async fn boot_or_take_over(dir: &VmDir, plan: &VmPlan, cap: &Cap) -> Result<Self> {
        let console = Console::open(dir).context("open the console")?;
        let (launched, doing) = if launch::has_launched(dir) {
            (launch::recorded(dir)?, "take over the VM")
        } else {
            tally(|tally| tally.boots += 1).await;
            (launch::launch(dir, plan, cap, &console)?, "boot the VM")
        };
        let servers = launched.servers.values().map(|id| ("virtiofsd", *id));
        let processes = [("QEMU", launched.vmm.process)].into_iter().chain(servers);
        let processes = processes.map(|(name, id)| Ok((name, id.watch().context(name)?)));
        let witnesses = Witnesses {
            processes: processes.collect::<Result<_>>()?,
            console,
            cap: cap.clone(),
        };

        let cause = tokio::select! {
            biased;
            cause = witnesses.any_ended() => cause,
            () = tokio::time::sleep(BOOT_TIMEOUT) => format!("the guest did not come up in {BOOT_TIMEOUT:?}"),
            attached = attach(dir, plan, launched, cap) => match attached {
                Ok((controls, port)) => {
                    let (controls, patience) = (Arc::new(controls), plan.patience);
                    return Ok(Self { controls, witnesses, port, patience });
                }
                Err(error) => error.to_string(),
            },
        };
        Err(witnesses.explain(cause).await).context(doing)
    }

    /// Waits until the VM is of no more use.
    pub async fn symptom(&mut self) -> String {
        tokio::select! {
            biased;
            cause = self.witnesses.any_ended() => cause,
            Ok(error) = &mut self.port => format!("the agent's port failed: {error}"),
            error = heartbeat::run(&self.controls.agent, self.patience) => error.to_string(),
        }
    }

    /// This takes a moment, in which no pod should join.
    pub async fn explain(&self, symptom: String) -> Error {
        self.witnesses.explain(symptom).await
    }
}

async fn attach(
    dir: &VmDir,
    plan: &VmPlan,
    launched: Launched,
    cap: &Cap,
) -> Result<(Controls, JoinHandle<std::io::Error>)> {
    let vmm = Vmm::connect(dir, launched.vmm).await?;
    let network = Network::open(&vmm.network_namespace())?;
    let (mut port, mut greeting) = (vmm.connect_to_agent(dir).await?, [0; GREETING.len()]);
    port.read_exact(&mut greeting)
        .await
        .context("wait for the agent")?;
    if greeting != *GREETING {
        return Err(Error::Failed(
            "the guest did not greet as an agent does".into(),
        ));
    }
    let (port, pump) = mux::Opener::new(port);
    let mut pump = tokio::spawn(pump);
    let agent = tokio::select! {
        biased;
        Ok(error) = &mut pump => return Err(error).context("the agent's port failed"),
        agent = greet(&port, plan) => agent?,
    };
    let shares = launched.servers.into_iter().map(|(share, server)| {
        let served = ServedDir::open(&dir.file(share.tag()), server.pid);
        Ok((share, served.context("find virtiofsd's namespace")?))
    });
    let controls = Controls {
        shares: shares.collect::<Result<_>>()?,
        cap: cap.clone(),
        vmm,
        agent,
        port,
        network,
    };
    Ok((controls, pump))
}

async fn greet(port: &mux::Opener, plan: &VmPlan) -> Result<AgentClient> {
    let client = agent::connect(port.open().await.context("reach the agent")?).await?;
    let hello = HelloRequest {
        version: VERSION,
        sysctls: plan.sysctls.iter().collect(),
        ..Default::default()
    };
    let theirs = agent::call(client.hello(agent::context(), &hello)).await?;
    if theirs.version != VERSION {
        let cause = format!("the agent has version {}, not {VERSION}", theirs.version);
        return Err(Error::Failed(cause));
    }
    heartbeat::set_clock(&client).await.map(|()| client)
}

impl Witnesses {
    async fn any_ended(&self) -> String {
        let ends = self.processes.iter().map(|(_, p)| Box::pin(p.ended()));
        futures::future::select_all(ends).await;
        "the VM stopped".into()
    }

    async fn explain(&self, cause: String) -> Error {
        tokio::time::sleep(LAST_WORDS).await;
        let mut cause = agent::printable(&cause);
        for (name, process) in &self.processes {
            if let Some(outcome) = process.outcome() {
                cause += &format!("; {name} {outcome}");
            }
        }
        if self.cap.has_had_an_oom_kill() {
            cause += "; the host's memory, or the VM's cgroup there, was full";
        }
        let last_lines = self.console.last_lines();
        Error::Failed(format!("{cause}; the console's last lines: [{last_lines}]"))
    }
}
