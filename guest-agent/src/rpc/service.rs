//! The agent's RPCs, each a few lines over the [`Registry`].

use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Once};
use std::time::Duration;

use async_trait::async_trait;
use rustix::io::Errno;
use slog::o;
use squeezy_error::{Context, Error, blocking, uncancelled};
use squeezy_logging::{root, set_root};
use squeezy_network::Ruleset;
use squeezy_protocol::VERSION;
use squeezy_protocol::agent::*;
use squeezy_util::Size;
use ttrpc::Result;
use ttrpc::asynchronous::TtrpcContext as Ctx;

use crate::memory::sleep::Sleep;
use crate::memory::{self, partition};
use crate::pod::container::Container;
use crate::pod::registry::Registry;
use crate::pod::warm_up;
use crate::process;
use crate::snapshot::Snapshots;
use crate::storage::{env_files, shares};
use crate::sys::cgroup::Cgroup;
use crate::sys::{clock, sysctls};

/// How long to wait for an unplug. What is still plugged then is held back by pages that outlive
/// the container.
const UNPLUG_TIMEOUT: Duration = Duration::from_secs(2);

pub struct Service(pub Arc<Registry>, pub Sleep, pub Arc<Snapshots>);

fn done<T>(result: squeezy_error::Result<T>) -> Result<Empty> {
    Ok(result.map(|_| Empty::new())?)
}

#[async_trait]
impl Agent for Service {
    async fn hello(&self, _: &Ctx, request: HelloRequest) -> Result<HelloResponse> {
        static NAMED: Once = Once::new();
        if !request.pool.is_empty() {
            NAMED.call_once(|| set_root(root().new(o!("pool" => request.pool))));
        }
        blocking(|| sysctls::configure(request.sysctls)).await?;
        Ok(HelloResponse {
            version: VERSION,
            ..Default::default()
        })
    }

    async fn tune(&self, _: &Ctx, request: TuneRequest) -> Result<Empty> {
        blocking(|| sysctls::configure(request.sysctls)).await?;
        done(partition::set_cache_seconds(request.cache_seconds).context("set cache_seconds"))
    }

    async fn warm_up(&self, _: &Ctx, _: Empty) -> Result<Empty> {
        done(uncancelled(warm_up::run()).await)
    }

    async fn read_clock(&self, _: &Ctx, _: Empty) -> Result<Clock> {
        Ok(Clock {
            unix_nanos: (clock::now()?.as_nanos().try_into()).context("read the clock")?,
            ..Default::default()
        })
    }

    async fn step_clock(&self, _: &Ctx, step: ClockStep) -> Result<Empty> {
        done(clock::correct(step.nanos, self.0.has_pods()))
    }

    async fn usage(&self, _: &Ctx, _: Empty) -> Result<UsageResponse> {
        Ok(self.0.usage()?)
    }

    async fn memory(&self, _: &Ctx, _: Empty) -> Result<MemoryResponse> {
        let (cgroups, sleepers) = (self.0.cgroups(), self.0.sleepers());
        Ok(MemoryResponse {
            restored: self.0.replicas(),
            ..blocking(|| memory::measure(cgroups, sleepers)).await?
        })
    }

    async fn counters(&self, _: &Ctx, request: CountersRequest) -> Result<CountersResponse> {
        // A cgroup that cannot be read has just been removed.
        let read = move |(number, cgroup): (u64, Cgroup)| {
            let mut read = CgroupCounters::new();
            read.values = cgroup.counters(&request.keys).ok()?;
            Some((number, read))
        };
        let cgroups = self.0.cgroups().into_iter();
        Ok(CountersResponse {
            cgroups: blocking(|| Ok(cgroups.filter_map(read).collect())).await?,
            ..Default::default()
        })
    }

    async fn reclaim(&self, _: &Ctx, wanted: Bytes) -> Result<Bytes> {
        let reclaim = move || partition::reclaim(Size::new(wanted.bytes)).context("drop cache");
        Ok(Bytes {
            bytes: blocking(reclaim).await?.bytes(),
            ..Default::default()
        })
    }

    async fn sleep(&self, _: &Ctx, request: SleepRequest) -> Result<SleepResponse> {
        let sleepers = [self.0.sleepers(), self.0.sleeping_pods()].concat();
        Ok(SleepResponse {
            events: self.1.start_round(sleepers, request),
            ..Default::default()
        })
    }

    async fn order_sleep(&self, _: &Ctx, order: SleepOrder) -> Result<SleepResponse> {
        let pod = self.0.pod(order.pod)?;
        if !order.wakes && pod.stays_awake.load(Relaxed) {
            return Err(Error::Refused("its annotation opts out of sleep".into()).into());
        }
        Ok(SleepResponse {
            events: self
                .1
                .obey(self.0.sleepers_of(&pod), self.0.sleepers(), order)
                .await?,
            ..Default::default()
        })
    }

    async fn limit_pod(&self, _: &Ctx, request: LimitPodRequest) -> Result<Empty> {
        let pod = self.0.pod(request.pod)?;
        pod.has_own_weight.store(request.cpu_weight > 0, Relaxed);
        done(blocking(move || Cgroup::of_pod(pod.number).limit(&request)).await)
    }

    async fn next_plug(&self, _: &Ctx, request: NextPlugRequest) -> Result<Plug> {
        let pod = self.0.pod(request.pod)?;
        Ok(pod.plugs.next(&pod.partition, request.done).await?)
    }

    async fn shrink_pod(&self, _: &Ctx, request: ShrinkPodRequest) -> Result<Empty> {
        let (pod, wanted) = (self.0.pod(request.pod)?, Size::new(request.bytes));
        let partition = pod.partition.clone();
        let shrink = move || partition.shrink(wanted).context("drop the pod's cache");
        done(pod.threads.run(shrink).await)
    }

    async fn add_pod(&self, _: &Ctx, request: AddPodRequest) -> Result<Empty> {
        let registry = self.0.clone();
        done(uncancelled(async move { registry.add_pod(request).await }).await)
    }

    async fn connect_pod(&self, _: &Ctx, request: ConnectPodRequest) -> Result<Empty> {
        let namespace = match request.container {
            0 => None,
            container => Some(self.0.container(container)?.network()?),
        };
        let pod = self.0.pod(request.pod)?;
        done(uncancelled(async move { pod.connect(&request.network, namespace).await }).await)
    }

    async fn disconnect_pod(&self, _: &Ctx, request: PodRef) -> Result<Empty> {
        done(self.0.pod(request.pod)?.disconnect().await)
    }

    async fn remove_container(&self, _: &Ctx, request: ContainerRef) -> Result<Empty> {
        let registry = self.0.clone();
        done(uncancelled(async move { registry.remove_container(request.container).await }).await)
    }

    async fn remove_pod(&self, _: &Ctx, request: PodRef) -> Result<Empty> {
        let registry = self.0.clone();
        done(uncancelled(async move { registry.remove_pod(request.pod).await }).await)
    }

    async fn forget(&self, _: &Ctx, request: ForgetRequest) -> Result<Empty> {
        // An unmount waits for the host to sync its filesystem.
        done(blocking(move || shares::forget(&request.paths)).await)
    }

    async fn create(&self, _: &Ctx, request: CreateRequest) -> Result<Spawned> {
        let registry = self.0.clone();
        Ok(uncancelled(async move { registry.create(request).await }).await?)
    }

    async fn start(&self, _: &Ctx, request: ContainerRef) -> Result<Empty> {
        let container = self.0.container(request.container)?;
        done(container.blocking(Container::start).await)
    }

    async fn exec(&self, _: &Ctx, request: ExecRequest) -> Result<Spawned> {
        let container = self.0.container(request.container)?;
        let process = uncancelled(async move { container.exec(request).await });
        Ok(process.await?.spawned())
    }

    async fn signal(&self, _: &Ctx, request: SignalRequest) -> Result<Empty> {
        let container = self.0.container(request.process.container)?;
        done(if request.all {
            // Not on the pod's threads: they may all be in calls that only a kill would release.
            blocking(move || container.signal_all(request.signal)).await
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
        let resized = process.ends.lock().resize(request.width, request.height);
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
        done(container.blocking(|c| c.update(resources)).await)
    }

    async fn set_submounts(&self, _: &Ctx, request: SetSubmountsRequest) -> Result<Empty> {
        let container = self.0.container(request.container)?;
        let set = move |c: &Container| c.bundle.set_submounts(request.mount, &request.submounts);
        done(container.blocking(set).await)
    }

    async fn env_files(&self, _: &Ctx, request: EnvFilesRequest) -> Result<Tree> {
        let container = self.0.container(request.container)?;
        let find =
            move |c: &Container| env_files::find(&c.bundle.pods_volume(request.mount)?, &c.log);
        Ok(container.blocking(find).await?)
    }

    async fn set_firewall(&self, _: &Ctx, request: SetFirewallRequest) -> Result<Empty> {
        let rules: Ruleset = serde_json::from_slice(&request.rules).context("read the rules")?;
        let container = self.0.container(request.container)?;
        let load = move |c: &Container| {
            let loaded = c.network()?.run(|| rules.load());
            loaded.map_err(|cause| Error::Invalid(cause.to_string()))
        };
        done(container.blocking(load).await)
    }

    async fn next_dial(&self, _: &Ctx, request: ContainerRef) -> Result<Dial> {
        let container = self.0.container(request.container)?;
        let first = container.process(0)?;
        tokio::select! {
            dial = container.dials.next() => Ok(dial),
            _ = first.wait() => Err(Error::Refused("the container has stopped".into()).into()),
        }
    }

    async fn refuse_dial(&self, _: &Ctx, request: RefuseDialRequest) -> Result<Empty> {
        let container = self.0.container(request.container)?;
        if let Some(answerer) = container.dials.answerer(request.number) {
            drop(answerer.send(Err(Errno::from_raw_os_error(request.errno))));
        }
        Ok(Empty::new())
    }

    async fn pids(&self, _: &Ctx, request: ContainerRef) -> Result<PidsResponse> {
        let container = self.0.container(request.container)?;
        // Reading a command line waits for the process's memory map.
        let listed = container.blocking(|container| {
            let pids = container.cgroup.pids()?.into_iter();
            Ok(pids.filter_map(process::describe).collect())
        });
        Ok(PidsResponse {
            processes: listed.await?,
            ..Default::default()
        })
    }

    async fn stats(&self, _: &Ctx, request: ContainerRef) -> Result<StatsResponse> {
        let container = self.0.container(request.container)?;
        // Not on the pod's threads, which may be busy: the host takes a slow answer for a stall.
        let cgroup = container.cgroup.clone();
        Ok(StatsResponse {
            values: blocking(move || cgroup.stats()).await?,
            ..Default::default()
        })
    }

    async fn survey(&self, _: &Ctx, request: SurveyRequest) -> Result<Digest> {
        let container = self.0.container(request.container)?;
        Ok(Digest {
            digest: uncancelled(self.2.clone().survey(container, request)).await?,
            ..Default::default()
        })
    }

    async fn restore(&self, _: &Ctx, file: SnapshotFile) -> Result<Spawned> {
        let snapshots = self.2.clone();
        Ok(uncancelled(async move { snapshots.restore(file).await }).await?)
    }

    async fn arm(&self, _: &Ctx, request: ContainerRef) -> Result<Empty> {
        done(self.2.arm(request.container).await)
    }

    async fn dump(&self, _: &Ctx, request: DumpRequest) -> Result<Bytes> {
        let snapshots = self.2.clone();
        let size = uncancelled(async move { snapshots.dump(request).await });
        Ok(Bytes {
            bytes: size.await?.bytes(),
            ..Default::default()
        })
    }

    async fn save(&self, _: &Ctx, file: SnapshotFile) -> Result<Empty> {
        done(self.2.save(file).await)
    }

    async fn release(&self, _: &Ctx, request: ReleaseRequest) -> Result<Empty> {
        let container = self.0.container(request.container)?;
        let answer = request.program_asks.then_some("cold\n");
        done(self.2.release(request.container, &container, answer).await)
    }
}
