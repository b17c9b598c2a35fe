//! The life of a container that takes all the memory it can, in one way or another.

use anyhow::{Result, ensure};

use crate::{Node, Size};

/// A limit in MiB or 0 for none, a script, and the status that it must end with.
const LIVES: [(u64, &str, i32); 7] = [
    (8, "exec workload 'empty-files /dev/shm 1000000'", 137),
    (128, "workload 'socket-pairs 200' | grep ^ok", 0),
    (32, "exec workload 'socket-pairs 400'", 137),
    (64, "workload 'queue 24' | grep ^ok", 0),
    (
        16,
        "exec 3>/volume/$$$RANDOM; rm $(readlink /proc/self/fd/3); exec cat /dev/zero >&3",
        137,
    ),
    (
        16,
        "workload 'scan /large' 'write /file 4' 'read /large' | grep -c ^ok | grep 3",
        0,
    ),
    (
        0,
        "echo 1000 >/proc/self/oom_score_adj; exec workload 'touch-huge 400' 'touch-huge 400'",
        137,
    ),
];

pub const KINDS: usize = LIVES.len();

pub fn live(node: &Node, id: &str, kind: usize) -> Result<()> {
    let (limit, script, code) = LIVES[kind];
    let run = node.run(id).limit(Size::mib(limit));
    let output = run.flags(&node.volume("volume", "rw")?).sh(script)?;
    ensure!(output.code == code, "{script}: {output:?}");
    Ok(())
}
