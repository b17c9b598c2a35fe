//! The copier: a short-lived child of [the zygote](zygote) that writes one mirrored volume. It
//! joins the pod's cgroup and partition first, so that the pod is charged for the pages.

use std::io::{BufReader, Read, Write};
use std::path::PathBuf;

use protobuf::Message;
use serde::{Deserialize, Serialize};
use squeezy_error::{Context, Error, Result, blocking};
use squeezy_protocol::agent::Tree;
use squeezy_util::Size;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWriteExt};
use tokio::net::UnixStream;

use super::mirror;
use crate::memory::partition::Partition;
use crate::process::zygote::{self, Child, Role};
use crate::process::{helper, job, reaper};
use crate::sys::cgroup::Cgroup;

/// The memory that a copier needs besides the tree, which it holds while it writes the files.
const OVERHEAD: Size = Size::mib(1);

/// The first line that a copier reads. The tree follows it.
#[derive(Serialize, Deserialize)]
struct Job {
    pod: u64,
    root: PathBuf,
    len: usize,
}

/// Refuses a copy for which the kernel would kill one of the pod's containers.
fn require_room(pod: &Cgroup, tree: Size) -> Result<()> {
    let Some(limit) = pod.memory_limit()? else {
        return Ok(());
    };
    let (in_use, needed) = (pod.memory_in_use()?, tree + tree + OVERHEAD);
    if in_use + needed > limit {
        return Err(Error::Refused(format!(
            "that takes {needed}, and {in_use} of the pod's memory limit of {limit} is in use"
        )));
    }
    Ok(())
}

/// A copier that has joined its pod's cgroup, and so ends with the pod.
pub struct Copier {
    control: UnixStream,
    status: reaper::Status,
}

impl Copier {
    /// Starts a copier that will make `root` match a [`Tree`] of `len` bytes.
    pub async fn start(pod: u64, partition: &Partition, root: PathBuf, len: usize) -> Result<Self> {
        blocking(move || {
            require_room(&Cgroup::of_pod(pod), Size::new(len as u64))?;
            Cgroup::of_copies(pod).make_if_missing()
        })
        .await?;
        let doing = "start the copier";
        let started = zygote::spawn_silent(Role::Copier, partition).await;
        let (mut control, status) = started.context(doing)?;
        let sent = job::send(&mut control, &Job { pod, root, len }).await;
        sent.context(doing)?;
        control.read_u8().await.context(doing)?;
        Ok(Self { control, status })
    }

    pub async fn feed(mut self, tree: &mut (impl AsyncRead + Unpin)) -> Result<()> {
        // If the copier has stopped reading, its answer says why.
        let _ = tokio::io::copy(tree, &mut self.control).await;
        let _ = self.control.shutdown().await;
        let mut cause = String::new();
        let _ = self.control.read_to_string(&mut cause).await;
        match reaper::wait(&self.status).await {
            0 => Ok(()),
            _ if cause.is_empty() => Err(Error::Refused(
                "out of memory: the pod is at its limit, or the VM is full".into(),
            )),
            _ => Err(Error::Failed(cause)),
        }
    }
}

/// The copier's main function. It writes one byte once it has joined the cgroup, then any error.
pub fn serve(
    Child {
        control, partition, ..
    }: Child,
) -> Option<()> {
    let mut input = BufReader::new(&control);
    let job: Job = job::receive(&mut input)?;
    std::fs::write("/proc/self/oom_score_adj", "1000").ok()?;
    let joined = Cgroup::of_copies(job.pod).join();
    writeln!(&control).ok()?;

    let copied = joined.and_then(|()| copy(&job, input, partition));
    copied.map_err(|error| write!(&control, "{error}")).ok()
}

fn copy(job: &Job, mut input: impl Read, partition: Partition) -> Result<()> {
    helper::bind(partition)?;
    let mut bytes = vec![0; job.len];
    input.read_exact(&mut bytes).context("receive the copy")?;
    let tree = Tree::parse_from_bytes(&bytes).context("read the copy")?;
    drop(bytes);
    mirror::apply(&job.root, &tree).context("update the copy")
}
