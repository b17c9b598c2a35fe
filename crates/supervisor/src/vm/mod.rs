//! A running VM: how it is booted or taken over, the ways to talk to it, and how it fails.

mod console;
mod diagnosis;
mod heartbeat;
mod kernel_arguments;
mod launch;

use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use slog::{Logger, info};
use squeezy_api::agent;
use squeezy_config::VmPlan;
use squeezy_error::{Context, Error, Result};
use squeezy_protocol::agent::{AgentClient, Empty, HelloRequest};
use squeezy_protocol::guest::GREETING;
use squeezy_protocol::{VERSION, mux};
use squeezy_state::counters::{Event, count};
use squeezy_state::{Identity, Pool, VmDir};
use squeezy_util::{Size, fd_path};
use tokio::io::AsyncReadExt;
use tokio::task::JoinHandle;

use self::console::Console;
use self::diagnosis::Diagnostics;
use self::launch::Launched;
pub use self::launch::has_launched;
use crate::files::Shares;
use crate::memory::Cap;
use crate::network::Network;
use crate::vmm::{self, Files, Monitor, Started};

const BOOT_TIMEOUT: Duration = Duration::from_secs(90);
const WARM_UP_GRANT: Size = Size::mib(64);

/// The handles by which the pods and the background tasks control a VM.
pub struct Controls {
    pub vmm: Started,
    pub files: Files,
    pub monitor: Box<dyn Monitor>,
    pub agent: AgentClient,
    /// Opens more streams to the agent.
    pub port: mux::Opener,
    pub network: Arc<Network>,
    pub shares: Shares,
    pub cap: Cap,
    plan: Mutex<VmPlan>,
}

impl Controls {
    /// The VM's settings as they are now.
    pub fn plan(&self) -> VmPlan {
        self.plan.lock().clone()
    }

    pub fn set_plan(&self, plan: VmPlan) {
        *self.plan.lock() = plan;
    }
}

pub struct Vm {
    pub controls: Arc<Controls>,
    diagnostics: Diagnostics,
    /// The task that moves the bytes of the agent's port. It ends only with an error.
    port: JoinHandle<io::Error>,
}

impl Vm {
    /// Boots the VM if it `is_new`, or else takes it over. After a failed takeover the VM may still
    /// be healthy, unless the error is [`Error::Lost`].
    pub async fn boot_or_take_over(
        dir: &VmDir,
        identity: &Identity,
        is_new: bool,
        cap: &Cap,
        log: &Logger,
    ) -> Result<Self> {
        let (plan, start) = (&identity.plan, Instant::now());
        let hang_timeout = heartbeat::hang_timeout(plan.timeout);
        let console = Console::open(dir, hang_timeout).context("open the console")?;
        let (launched, doing, done) = if !is_new {
            (launch::recorded(dir)?, "take over the VM", "VM taken over")
        } else {
            launch::check(plan).await?;
            info!(log, "VM booting"; "vm" => dir.name(), "max_memory" => %plan.max_memory(),
                "cpus" => plan.cpus, "emulated" => plan.emulated, "vmm" => plan.vmm_kind.name());
            count(Event::Boot);
            let launched = launch::launch(dir, plan, cap, &console).await?;
            (launched, "boot the VM", "VM booted")
        };
        let diagnostics = Diagnostics::new(plan.vmm_kind, &launched, console, cap.clone())?;

        let timeout = match is_new {
            true => BOOT_TIMEOUT,
            false => BOOT_TIMEOUT.max(plan.timeout),
        };
        let symptom = tokio::select! {
            biased;
            symptom = diagnostics.any_ended() => symptom,
            () = heartbeat::sleep_while_running(timeout) => {
                Error::Lost(format!("the guest did not come up in {timeout:?}"))
            }
            attached = attach(dir, identity, launched, cap) => match attached {
                Ok((controls, port)) => {
                    info!(log, "{}", done; "took" => format!("{:.1?}", start.elapsed()));
                    return Ok(Self { controls: Arc::new(controls), diagnostics, port });
                }
                // The guest has refused one of the config's settings.
                Err(error @ Error::Invalid(_)) => return Err(error).context(doing),
                Err(error) => error,
            },
        };
        Err(diagnostics.explain(symptom).await).context(doing)
    }

    /// Has an empty VM start and remove a dummy pod, so that its first real pod starts sooner.
    pub async fn warm_up(&self) -> Result<()> {
        let Controls { monitor, agent, .. } = &*self.controls;
        monitor.grant(WARM_UP_GRANT).await?;
        let warmed = agent::call(agent.warm_up(agent::context(), &Empty::new())).await;
        warmed.and(monitor.grant(Size::ZERO).await)
    }

    /// Waits for the first sign of failure: a process exits, the port fails or the heartbeat stops.
    pub async fn symptom(&mut self) -> Error {
        let timeout = || self.controls.plan().timeout;
        tokio::select! {
            biased;
            cause = self.diagnostics.any_ended() => cause,
            Ok(error) = &mut self.port => port_failed(&error),
            error = heartbeat::run(&self.controls.agent, timeout) => error,
        }
    }

    /// Finds the cause of a symptom. This takes a moment, in which no pod should join.
    pub async fn explain(&self, symptom: Error) -> Error {
        self.diagnostics.explain(symptom).await
    }
}

/// Classifies an error on the agent's port. Unless the host was short of memory, the guest has
/// closed the port or broken the protocol, and the VM is lost.
fn port_failed(error: &io::Error) -> Error {
    let cause = format!("the agent's port failed: {error}");
    match error.raw_os_error() {
        Some(libc::ENOMEM | libc::ENOBUFS) => Error::Failed(cause),
        _ => Error::Lost(cause),
    }
}

/// Connects to each part of a VM whose processes are running.
async fn attach(
    dir: &VmDir,
    identity: &Identity,
    mut launched: Launched,
    cap: &Cap,
) -> Result<(Controls, JoinHandle<io::Error>)> {
    let vmm = vmm::of(identity.plan.vmm_kind);
    let monitor = vmm.connect(dir).await?;
    let (mut port, mut greeting) = (monitor.connect_to_agent().await?, [0; GREETING.len()]);
    let greeted = port.read_exact(&mut greeting).await;
    greeted.context("wait for the agent")?;
    if greeting != *GREETING {
        let cause = "the guest did not greet as an agent does";
        return Err(Error::Lost(cause.into()));
    }
    let files = launched.confine(dir, vmm)?;
    let network = Network::open(&fd_path(&files.network))?;
    let (port, pump) = mux::Opener::new(port);
    let mut pump = tokio::spawn(pump);
    let agent = tokio::select! {
        biased;
        Ok(error) = &mut pump => return Err(port_failed(&error)),
        agent = greet(&port, identity) => agent?,
    };
    let controls = Controls {
        shares: Shares::open(dir, &launched.servers)?,
        cap: cap.clone(),
        plan: identity.plan.clone().into(),
        vmm: launched.vmm,
        files,
        monitor,
        agent,
        port,
        network,
    };
    Ok((controls, pump))
}

async fn greet(port: &mux::Opener, identity: &Identity) -> Result<AgentClient> {
    let client = agent::connect(port.open().await.context("reach the agent")?).await?;
    let hello = HelloRequest {
        version: VERSION,
        sysctls: identity.plan.sysctls.iter().collect(),
        pool: match identity.pool == Pool::SPARE {
            true => String::new(),
            false => identity.pool.to_string(),
        },
        ..Default::default()
    };
    let theirs = agent::wait(client.hello(agent::context(), &hello)).await?;
    if theirs.version != VERSION {
        let cause = format!("the agent has version {}, not {VERSION}", theirs.version);
        return Err(Error::Lost(cause));
    }
    heartbeat::set_clock(&client).await.map(|()| client)
}
