//! One container's way to a snapshot or a restore.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use nix::unistd::Pid;
use parking_lot::Mutex;
use squeezy_error::{Context, Error, Result};
use squeezy_logging::log_failure;
use squeezy_protocol::agent::surveyed_volume::Kind as VolumeKind;
use squeezy_protocol::agent::{DumpRequest, SnapshotFile, Spawned, SurveyRequest, SurveyedVolume};
use squeezy_util::Size;
use tokio::sync::OnceCell;

use super::images::{self, Images};
use super::later::Later;
use super::moment::{self, Request};
use super::survey::{Kind, Survey, Target};
use super::worker::{self, Dump, Job, Restore, Task};
use super::{agents_path, room};
use crate::pod::container::Container;
use crate::storage::shares;

/// A container that has been surveyed, and is neither restored nor released yet.
pub struct Subject {
    pub container: Arc<Container>,
    target: Target,
    volumes: Vec<SurveyedVolume>,
    criu: Later,
    _upper: Later,
    start: Mutex<Option<Survey>>,
    pipes: BTreeMap<i32, String>,
    /// Set if the program chooses the moment.
    pub request: Mutex<Option<Request>>,
    /// While this is open, new connections to the container wait.
    pub hold: Mutex<Option<Later>>,
    pub dumped: Mutex<Option<Images>>,
}

impl Subject {
    /// Also returns the survey's digest. This blocks.
    pub fn new(container: Arc<Container>, asked: SurveyRequest) -> Result<(Self, Vec<u8>)> {
        let (pid, upper) = (container.process(0)?.pid(), container.bundle.take_upper()?);
        let kind_of = |volume: &SurveyedVolume| match volume.kind.enum_value_or_default() {
            VolumeKind::FIXED => (volume.path.clone().into(), Kind::Fixed),
            VolumeKind::FREE => (volume.path.clone().into(), Kind::Free),
            VolumeKind::KUBELET => (volume.path.clone().into(), Kind::Kubelet),
            VolumeKind::SCRATCH => (volume.path.clone().into(), Kind::Scratch),
        };
        let target = Target {
            pid,
            cgroup: container.cgroup.clone(),
            upper: agents_path(&upper),
            volumes: asked.volumes.iter().map(kind_of).collect(),
        };
        let request = asked.program_asks.then(|| Request::new(&target.root()?));
        let (request, start) = (request.transpose()?, target.survey()?);
        let pipes = (0..3).filter_map(|fd| {
            let name = fs::read_link(format!("/proc/{pid}/fd/{fd}")).ok()?;
            Some((
                fd,
                name.to_str()
                    .filter(|name| name.starts_with("pipe:"))?
                    .into(),
            ))
        });
        shares::automount(&asked.criu)?;
        let digest = start.digest()?;
        let subject = Self {
            container,
            target,
            volumes: asked.volumes,
            criu: Later::new(File::open(&asked.criu).context("open CRIU")?),
            _upper: Later::new(upper),
            start: Some(start).into(),
            pipes: pipes.collect(),
            request: request.into(),
            hold: Mutex::default(),
            dumped: Mutex::default(),
        };
        Ok((subject, digest))
    }

    async fn work(&self, task: Task) -> Result<(Option<i32>, impl Sized + use<>)> {
        let criu = agents_path(&self.criu);
        worker::run(&Job { criu, task }, &self.container.partition).await
    }

    /// The VM's first CRIU examines the kernel, which must not happen within a container's limits.
    async fn probe(&self) -> Result<()> {
        static PROBED: OnceCell<()> = OnceCell::const_new();
        let probe = async || self.work(Task::Probe).await.map(drop);
        PROBED.get_or_try_init(probe).await.copied()
    }

    async fn wait_for_moment(&self, hold: &mut Option<Later>) -> Result<()> {
        let request = self.request.lock().as_ref().map(Request::made);
        match request {
            Some(request) => request.await,
            None => moment::idle(&self.container, hold).await,
        }
    }

    pub async fn dump(&self, limits: DumpRequest) -> Result<Size> {
        let (container, mut hold) = (&self.container, self.hold.lock().take());
        let first = container.process(0)?;
        tokio::select! {
            ready = self.wait_for_moment(&mut hold) => ready?,
            _ = first.wait() => return Err(Error::Refused("it has exited".into())),
        }
        self.probe().await?;
        let _no_exec_or_pause = container.exec_lock.lock().await;
        moment::undisturbed(container).await?;
        let images =
            container.blocking(move |it| room::require(&it.cgroup, &limits).and(Images::new()));
        let images = images.await?;
        let is_shared =
            |volume: &&SurveyedVolume| container.shared_mounts.lock().contains(&volume.mount);
        let shared = self.volumes.iter().filter(is_shared);
        let start = self.start.lock().take();
        let dump = Dump {
            target: self.target.clone(),
            images: self.dumped.lock().insert(images).path(),
            start: start.ok_or_else(|| Error::Refused("it has been dumped".into()))?,
            pipes: self.pipes.clone(),
            shared: shared.map(|volume| volume.path.clone().into()).collect(),
        };
        let dumped = self.work(Task::Dump(dump)).await;
        if first.has_had_input.load(Relaxed) {
            return Err(Error::Refused("it has been sent input or a signal".into()));
        }
        dumped?;
        self.dumped
            .lock()
            .as_ref()
            .map_or(Ok(Size::ZERO), Images::size)
    }

    pub async fn restore(&self, file: SnapshotFile) -> Result<Spawned> {
        let (container, shared) = (&self.container, images::shared(&file.name));
        let load = || container.blocking(move |_| Images::load(&file.path, &file.name));
        let (images, probed) = tokio::join!(shared.get_or_init(load), self.probe());
        let (images, first) = (
            probed.and(images.as_ref().map_err(Error::clone))?,
            container.process(0)?,
        );
        let size = images.size()?;
        let restore = Restore {
            target: self.target.clone(),
            images: images.path(),
            is_fenced: container.is_fenced,
            start: self
                .start
                .lock()
                .take()
                .map(|survey| survey.places)
                .unwrap_or_default(),
        };
        let restored = self.work(Task::Restore(restore)).await;
        if let Err(Error::Lost(_)) = restored {
            // Its files are half written, so it must not start cold.
            container.cgroup.empty().await?;
        }
        let (pid, worker) = restored?;
        let pid = Pid::from_raw(pid.unwrap_or_default());
        let noted = container
            .blocking(move |it| it.note_restore(pid, size))
            .await;
        log_failure(&container.log, noted);
        first.replace(pid)?;
        drop(worker);

        // The copy in memory goes once all its replicas sleep or have exited.
        let (weak, held) = (Arc::downgrade(&shared), Arc::new(Mutex::new(Some(shared))));
        if let Some(sleeper) = &container.sleeper {
            let held = Arc::downgrade(&held);
            sleeper.share(size, move |is_awake| {
                if let Some(held) = held.upgrade() {
                    let new = weak.upgrade().filter(|_| is_awake);
                    let old = std::mem::replace(&mut *held.lock(), new);
                    old.into_iter().for_each(images::release);
                }
            });
        }
        let spawned = first.spawned();
        tokio::spawn(async move {
            first.wait().await;
            drop(held);
        });
        Ok(spawned)
    }
}
