//! The agent, run again as a short-lived process to write one copy of a mirrored volume. It joins
//! the pod's cgroup and partition first, so the pages that it fills are the pod's.

use std::io::{BufRead, BufReader, Read, Write};
use std::path::PathBuf;
use std::process::Command;

use protobuf::Message;
use serde::{Deserialize, Serialize};
use squeezy_protocol::Size;
use squeezy_protocol::agent::Tree;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWriteExt};

use crate::cgroup::Cgroup;
use crate::error::{Context, Error, Result, blocking};
use crate::partition::Partition;
use crate::{helper, mirror, process, reaper};

/// The argument that makes the agent a copier. The same two descriptors follow as for a helper.
pub const ARGUMENT: &str = "copier";

/// What a copier needs besides the tree, which it holds while it writes the files.
const OWN_NEEDS: Size = Size::mib(1);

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
    let (in_use, needed) = (pod.memory_in_use()?, tree + tree + OWN_NEEDS);
    if in_use + needed > limit {
        return Err(Error::Refused(format!(
            "that takes {needed}, and {in_use} of the pod's memory limit of {limit} is in use"
        )));
    }
    Ok(())
}

/// Makes `root` match the [`Tree`] that `tree` holds, which is `len` bytes long.
pub async fn copy(
    pod: u64,
    partition: &Partition,
    root: PathBuf,
    tree: &mut (impl AsyncRead + Unpin),
    len: usize,
) -> Result<()> {
    blocking(move || {
        require_room(&Cgroup::of_pod(pod), Size::new(len as u64))?;
        Cgroup::of_copies(pod).make_if_missing()
    })
    .await?;
    let mut command = Command::new("/proc/self/exe");
    command.env_clear().arg(ARGUMENT);
    let (mut control, copier) =
        process::start_helper(command, partition).context("start the copier")?;

    let asked = async {
        let job = serde_json::to_string(&Job { pod, root, len })? + "\n";
        control.write_all(job.as_bytes()).await?;
        tokio::io::copy(tree, &mut control).await
    };
    // If the copier has stopped reading, its answer says why.
    let _ = asked.await;
    let _ = control.shutdown().await;
    let mut cause = String::new();
    let _ = control.read_to_string(&mut cause).await;
    match reaper::wait(&copier).await {
        0 => Ok(()),
        _ if cause.is_empty() => Err(Error::Refused(
            "out of memory: the pod is at its limit, or the VM is full".into(),
        )),
        _ => Err(Error::Failed(cause)),
    }
}

/// The copier's own side.
pub fn serve() -> Option<()> {
    let (control, partition) = helper::inherited()?;
    let Err(error) = run(BufReader::new(&control), partition) else {
        return Some(());
    };
    let _ = write!(&control, "{error}");
    None
}

fn run(mut input: BufReader<impl Read>, partition: Partition) -> Result<()> {
    let mut line = String::new();
    input.read_line(&mut line).context("read the job")?;
    let job: Job = serde_json::from_str(&line).context("read the job")?;
    std::fs::write("/proc/self/oom_score_adj", "1000").context("offer itself to the OOM killer")?;
    Cgroup::of_copies(job.pod).join()?;
    helper::bind(partition)?;

    let mut bytes = vec![0; job.len];
    input.read_exact(&mut bytes).context("receive the copy")?;
    let tree = Tree::parse_from_bytes(&bytes).context("read the copy")?;
    drop(bytes);
    mirror::apply(&job.root, &tree).context("update the copy")
}
