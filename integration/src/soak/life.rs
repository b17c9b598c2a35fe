//! One container's life, which checks all that it sees.

use anyhow::{Result, ensure};
use fastrand::Rng;
use nix::sys::signal::Signal;

use crate::host::{self, PodNetwork};
use crate::{Node, Output, Size};

pub const KINDS: usize = 9;

pub fn live(node: &Node, id: &str, worker: u8, kind: usize, rng: &mut Rng) -> Result<()> {
    let (mib, code) = (rng.u64(2..16), rng.i32(0..100));
    let run = node.run(id);
    let run = if rng.bool() {
        run.limit(Size::mib(rng.u64(48..4096)))
    } else {
        run
    };
    let expect = |output: Output, code, stdout: &str| {
        ensure!(
            output.code == code && output.stdout.trim() == stdout,
            "{output:?}"
        );
        Ok(())
    };
    match kind {
        0 => {
            let script =
                format!("workload 'touch {mib}' 'write /dev/shm/a {mib}' >/dev/null; exit {code}");
            expect(run.sh(&script)?, code, "")
        }
        1 => {
            let script = format!(
                "seq 9999 | tee /file /volume/{id}; ls -R /bin >/dev/null; rm /volume/{id}"
            );
            let lines: Vec<_> = (1..=9999).map(|n| n.to_string()).collect();
            expect(
                run.flags(&node.volume("volume", "rw")?).sh(&script)?,
                0,
                &lines.join("\n"),
            )
        }
        2 => expect(
            node.run(id)
                .limit(Size::mib(8))
                .sh("exec workload 'touch 16'")?,
            137,
            "",
        ),
        3 => {
            let output = Output::of(&run.flags(&["--rm"]).command(&["missing"]), b"")?;
            ensure!(output.stderr.contains("not found in $PATH"), "{output:?}");
            Ok(())
        }
        4 => {
            let network = PodNetwork::new(worker)?;
            let script = format!("ping -c 1 10.79.{worker}.1 >/dev/null");
            expect(run.flags(&network.flags()).sh(&script)?, 0, "")
        }
        5 => {
            run.detach(&[])?;
            expect(node.exec(id, &format!("echo {id}; exit {code}"))?, code, id)?;
            node.ctr(&["task", "pause", id])?;
            node.tasks()?.set_limit(id, Size::mib(64))?;
            node.ctr(&["task", "resume", id]).map(drop)
        }
        6 => {
            run.detach(&["workload", &format!("touch {mib}"), "pause"])?;
            node.kill(id)?;
            let status = node.tasks()?.wait(id)?;
            ensure!(status == 137, "it ended with {status}");
            Ok(())
        }
        7 => {
            let commands =
                format!("echo touch-all {mib}; sleep 5; echo verify-in-child; echo verify");
            expect(
                run.sh(&format!("({commands}) | workload"))?,
                0,
                "ok \nok \nok",
            )
        }
        _ => {
            run.detach(&["workload", &format!("touch {mib}"), "pause"])?;
            host::signal(node.tasks()?.shim(id)?, Signal::SIGKILL)
        }
    }
}
