//! The agent's RPCs, each a few lines over the [`Registry`].

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use async_trait::async_trait;
use nix::time::{ClockId, clock_settime};
use squeezy_protocol::VERSION;
use squeezy_protocol::agent::*;
use ttrpc::Result;
use ttrpc::asynchronous::TtrpcContext as Ctx;

use crate::error::{Context, Error, blocking};
use crate::registry::Registry;
use crate::{partition, process, shares, sysctls};

/// Past this, what is still plugged is held back by pages that outlive the container.
const UNPLUG_TIMEOUT: Duration = Duration::from_secs(2);

pub struct Service(pub Arc<Registry>);

fn done<T>(result: crate::error::Result<T>) -> Result<Empty> {
    Ok(result.map(|_| Empty::new())?)
}

/// A call is dropped when its supervisor dies. A change must run to its end all the same.
async fn to_the_end(
    change: impl Future<Output = crate::error::Result<()>> + Send + 'static,
) -> Result<Empty> {
    done(tokio::spawn(change).await.context("the agent failed")?)
}

#[async_trait]
impl Agent for Service {
    async fn hello(&self, _: &Ctx, request: HelloRequest) -> Result<HelloResponse> {
        partition::Partition::for_pod()
            .context("the guest's kernel has no memory partitions: does it lack our patches?")?;
        sysctls::configure(request.sysctls)?;
        Ok(HelloResponse {
            version: VERSION,
            ..Default::default()
        })
    }

    async fn read_clock(&self, _: &Ctx, _: Empty) -> Result<Clock> {
        let now = SystemTime::UNIX_EPOCH.elapsed().context("read the clock")?;
        Ok(Clock {
            unix_nanos: now.as_nanos().try_into().context("read the clock")?,
            ..Default::default()
        })
    }

    async fn step_clock(&self, _: &Ctx, step: ClockStep) -> Result<Empty> {
        let now = SystemTime::UNIX_EPOCH.elapsed().context("read the clock")?;
        let size = Duration::from_nanos(step.nanos.unsigned_abs());
        let time = if step.nanos < 0 {
            now.saturating_sub(size)
        } else {
            now + size
        };
        done(clock_settime(ClockId::CLOCK_REALTIME, time.into()).context("set the clock"))
    }

    async fn usage(&self, _: &Ctx, _: Empty) -> Result<UsageResponse> {
        Ok(self.0.usage()?)
    }

    async fn add_pod(&self, _: &Ctx, request: AddPodRequest) -> Result<Empty> {
        sysctls::follow_node(&request);
        done(self.0.add_pod(request.pod))
    }

    async fn connect_pod(&self, _: &Ctx, request: ConnectPodRequest) -> Result<Empty> {
        let namespace = match request.container {
            0 => None,
            container => Some(self.0.container(container)?.network()?),
        };
        let pod = self.0.pod(request.pod)?;
        to_the_end(async move { pod.connect(&request.network, namespace).await }).await
    }

    async fn disconnect_pod(&self, _: &Ctx, request: PodRef) -> Result<Empty> {
        done(self.0.pod(request.pod)?.disconnect().await)
    }

    async fn remove_container(&self, _: &Ctx, request: ContainerRef) -> Result<Empty> {
        let registry = self.0.clone();
        to_the_end(async move { registry.remove_container(request.container).await }).await
    }

    async fn remove_pod(&self, _: &Ctx, request: PodRef) -> Result<Empty> {
        let registry = self.0.clone();
        to_the_end(async move { registry.remove_pod(request.pod).await }).await
    }

    async fn forget(&self, _: &Ctx, request: ForgetRequest) -> Result<Empty> {
        // An unmount waits for the host to sync its filesystem.
        done(blocking(move || shares::forget(&request.paths)).await)
    }

    async fn create(&self, _: &Ctx, request: CreateRequest) -> Result<Spawned> {
        Ok(self.0.create(&request).await?)
    }

    async fn start(&self, _: &Ctx, request: ContainerRef) -> Result<Empty> {
        done(self.0.container(request.container)?.start())
    }

    async fn exec(&self, _: &Ctx, request: ExecRequest) -> Result<Spawned> {
        let container = self.0.container(request.container)?;
        Ok(container.exec(&request).await?.spawned())
    }

    async fn signal(&self, _: &Ctx, request: SignalRequest) -> Result<Empty> {
        let container = self.0.container(request.process.container)?;
        done(if request.all {
            container.signal_all(request.signal)
        } else {
            let process = container.process(request.process.exec)?;
            process.signal(request.signal)
        })
    }

    async fn wait(&self, _: &Ctx, request: ProcessRef) -> Result<Exit> {
        let container = self.0.container(request.container)?;
        Ok(Exit {
            status: container.process(request.exec)?.wait().await,
            ooms: container.ooms().ok().into(),
            ..Default::default()
        })
    }

    async fn wait_oom(&self, _: &Ctx, request: WaitOomRequest) -> Result<Ooms> {
        let container = self.0.container(request.container)?;
        let first = container.process(0)?;
        tokio::select! {
            kills = container.cgroup.next_oom_kill(request.seen_kills) => drop(kills?),
            _ = first.wait() => {}
        }
        Ok(container.ooms()?)
    }

    async fn wait_unplugged(&self, _: &Ctx, request: ContainerRef) -> Result<Partition> {
        let container = self.0.container(request.container)?;
        let partition = &container.partition;
        if let Ok(idle) = tokio::time::timeout(UNPLUG_TIMEOUT, partition.idle()).await {
            idle.context("watch the partition")?;
        }
        let stat = partition.stat().context("read the partition")?;
        Ok(stat.report(container.pod, request.container))
    }

    async fn remove_exec(&self, _: &Ctx, request: ProcessRef) -> Result<Empty> {
        let container = self.0.container(request.container)?;
        container.remove_exec(request.exec);
        Ok(Empty::new())
    }

    async fn resize_terminal(&self, _: &Ctx, request: ResizeTerminalRequest) -> Result<Empty> {
        let container = self.0.container(request.process.container)?;
        let process = container.process(request.process.exec)?;
        let resized = process.ends().resize(request.width, request.height);
        done(resized.context("resize the terminal"))
    }

    async fn freeze(&self, _: &Ctx, request: FreezeRequest) -> Result<Empty> {
        let container = self.0.container(request.container)?;
        done(container.freeze(request.frozen).await)
    }

    async fn update(&self, _: &Ctx, request: UpdateRequest) -> Result<Empty> {
        let resources = serde_json::from_slice(&request.resources)
            .map_err(|error| Error::Invalid(format!("read the resources: {error}")))?;
        let container = self.0.container(request.container)?;
        // A shrink waits for the host to take the blocks.
        done(blocking(move || container.update(resources)).await)
    }

    async fn pids(&self, _: &Ctx, request: ContainerRef) -> Result<PidsResponse> {
        let pids = self.0.container(request.container)?.cgroup.pids()?;
        // Reading a command line waits for the process's memory map.
        let listed = blocking(|| Ok(pids.into_iter().filter_map(process::describe).collect()));
        Ok(PidsResponse {
            processes: listed.await?,
            ..Default::default()
        })
    }

    async fn stats(&self, _: &Ctx, request: ContainerRef) -> Result<StatsResponse> {
        Ok(StatsResponse {
            values: self.0.container(request.container)?.cgroup.stats()?,
            ..Default::default()
        })
    }
}
