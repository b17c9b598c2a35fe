//! What one VM's processes can do to their own pods, and to the rest of the node.

use std::fs;

use anyhow::{Context, Result, ensure};
use nix::sys::signal::Signal;
use rustix::io::Errno;
use rustix::net::{AddressFamily, SocketAddrUnix, SocketFlags, SocketType, connect, socket_with};
use squeezy_state::{SOCKET, SUPERVISOR_LOG};

use super::{Scene, Undo, probe};
use crate::cri::api;
use crate::{eventually, host};

/// Eight supervisors in a row find no way to the VMM.
pub fn fail_takeovers(scene: &Scene) -> Result<()> {
    let log = scene.vm_file(SUPERVISOR_LOG);
    let failures = || anyhow::Ok(fs::read_to_string(&log)?.matches("not taken over").count());
    let (supervisor, before) = (scene.vm()?.supervisor_pid, failures()?);
    let (socket, aside) = (scene.vm_file("vmm.sock"), scene.vm_file("aside"));
    let rename = |from, to| format!("mv {from:?} {to:?}");
    let hidden = Undo::after(rename(&socket, &aside), rename(&aside, &socket))?;

    host::signal(supervisor, Signal::SIGKILL)?;
    eventually(|| {
        ensure!(failures()? >= before + 8);
        Ok(())
    })?;
    probe(scene.far)?;
    drop(hidden);
    probe(scene.near)
}

/// The containers of which a listing of the whole node has figures.
fn with_stats(scene: &Scene) -> Result<Vec<String>> {
    let all = api::ListContainerStatsRequest::default();
    let all = (scene.cri).call(async |mut c| c.list_container_stats(all).await)?;
    let measured = all.stats.into_iter().filter(|stats| stats.cpu.is_some());
    Ok(measured
        .filter_map(|stats| Some(stats.attributes?.id))
        .collect())
}

pub fn stop_the_vmm(scene: &Scene) -> Result<()> {
    let pod = scene.pod()?;
    for name in ["a", "b"] {
        pod.container(name, super::IDLE).start()?;
    }
    let stopped = Undo::stop(scene.vm()?.vmm_pid)?;
    eventually(|| {
        let measured = with_stats(scene)?;
        ensure!(measured == [scene.far.id.clone()], "{measured:?}");
        Ok(())
    })?;
    // So only the first shim has waited.
    ensure!(scene.vm_file("stalled").exists());
    probe(scene.far)?;

    drop(stopped);
    eventually(|| {
        ensure!(with_stats(scene)?.len() == 4 && !scene.vm_file("stalled").exists());
        Ok(())
    })?;
    pod.remove()
}

pub fn stop_the_supervisor(scene: &Scene) -> Result<()> {
    let stopped = Undo::stop(scene.vm()?.supervisor_pid)?;
    // A connection stays in the queue after its client has closed it.
    let (address, flags) = (
        SocketAddrUnix::new(scene.vm_file(SOCKET))?,
        SocketFlags::NONBLOCK,
    );
    let dial = || {
        connect(
            socket_with(AddressFamily::UNIX, SocketType::STREAM, flags, None)?,
            &address,
        )
    };
    let refusal = std::iter::repeat_with(dial).find_map(Result::err);
    ensure!(refusal == Some(Errno::AGAIN), "{refusal:?}");

    std::thread::scope(|scope| {
        let waits = scope.spawn(|| scene.pod());
        let name = format!("new{}", fastrand::u32(..));
        let elsewhere = scene.cri.pod(&name).in_namespace(&name).run()?;
        ensure!(elsewhere.container("app", "echo here").output()? == "here");
        probe(scene.far)?;
        ensure!(!waits.is_finished());

        drop(stopped);
        waits.join().ok().context("a thread panicked")??.remove()?;
        elsewhere.remove()
    })
}
