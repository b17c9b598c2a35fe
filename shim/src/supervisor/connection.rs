//! One connection to the supervisor's socket. Slow calls to the guest are made here, so that
//! they hold up one pod and not the driver.

use std::io;
use std::time::Duration;

use serde::Serialize;
use squeezy_protocol::agent::{ContainerRef, PodRef};
use squeezy_protocol::supervisor::{Hello, Joined, Purpose, Reply, Request};
use squeezy_protocol::{VERSION, frame};
use tokio::net::{UnixListener, UnixStream};

use super::driver::{Change, Command, Handle};
use super::network::PodNetwork;
use crate::agent;
use crate::error::{Context, Error, Result, log_failure};

async fn reply<T: Serialize>(stream: &mut UnixStream, result: Result<T>) -> io::Result<()> {
    let reply: Reply<T> = result.map_err(|error| error.to_string());
    frame::send(stream, &reply).await
}

/// Tells the shims that were waiting for the VM why it did not boot.
pub async fn refuse_waiting(listener: &UnixListener, error: &Error) {
    const PATIENCE: Duration = Duration::from_millis(100);
    while let Ok(Ok((mut stream, _))) = tokio::time::timeout(PATIENCE, listener.accept()).await {
        let _ = tokio::time::timeout(PATIENCE, frame::receive::<Hello>(&mut stream)).await;
        let _ = reply::<()>(&mut stream, Err(error.clone())).await;
    }
}

pub async fn serve(mut stream: UnixStream, driver: Handle) -> io::Result<()> {
    let Hello { version, purpose } = frame::receive(&mut stream).await?;
    if version != VERSION {
        let cause = format!("this supervisor has version {VERSION}, not {version}");
        return reply::<()>(&mut stream, Err(Error::Refused(cause))).await;
    }
    match purpose {
        Purpose::Status => match driver.ask(Command::Status).await {
            Some(status) => reply(&mut stream, status).await,
            None => Ok(()),
        },
        Purpose::Tunnel => {
            let mut guest = driver.vm.port.open().await?;
            reply(&mut stream, Ok(())).await?;
            let size = 32 << 10;
            let copied =
                tokio::io::copy_bidirectional_with_sizes(&mut stream, &mut guest, size, size);
            copied.await.map(drop)
        }
        Purpose::Lease => match driver.ask(Command::Join).await {
            Some(Ok(joined)) => hold_lease(stream, &driver, joined).await,
            _ => Ok(()),
        },
    }
}

async fn hold_lease(mut stream: UnixStream, driver: &Handle, joined: Joined) -> io::Result<()> {
    let pod = PodRef {
        pod: joined.pod,
        ..Default::default()
    };
    let guest = &driver.vm.agent;
    let mut network = None;
    let served = async {
        let added = agent::call(guest.add_pod(agent::context(), &pod)).await;
        reply(&mut stream, added.map(|_| joined)).await?;
        loop {
            let request = frame::receive(&mut stream).await?;
            answer(&mut stream, driver, pod.pod, &mut network, request).await?;
        }
    };
    let ended = served.await;

    let removed = agent::call(guest.remove_pod(agent::context(), &pod)).await;
    log_failure(removed.context("remove a pod from the guest"));
    if let Some(network) = network {
        network.disconnect().await;
    }
    log_failure(driver.change(pod.pod, Change::Leave).await);
    ended
}

async fn answer(
    stream: &mut UnixStream,
    driver: &Handle,
    pod: u64,
    network: &mut Option<PodNetwork>,
    request: Request,
) -> io::Result<()> {
    let change = match request {
        Request::Add { id, limit, exports } => {
            let added = driver.ask(|answer| Command::Add(pod, id, limit, exports, answer));
            let added = added.await.ok_or(io::ErrorKind::BrokenPipe)?;
            return reply(stream, added).await;
        }
        Request::Connect { .. } if network.is_some() => {
            let cause = "linux.namespaces: the pod has a network already";
            return reply::<()>(stream, Err(Error::Invalid(cause.into()))).await;
        }
        Request::Connect {
            namespace,
            container,
        } => {
            let connected = PodNetwork::connect(&driver.vm, pod, namespace, container).await;
            return reply(stream, connected.map(|new| *network = Some(new))).await;
        }
        Request::Disconnect => {
            if let Some(network) = network.take() {
                let pod = PodRef {
                    pod,
                    ..Default::default()
                };
                log_failure(
                    agent::call(driver.vm.agent.disconnect_pod(agent::context(), &pod)).await,
                );
                network.disconnect().await;
            }
            return reply(stream, Ok(())).await;
        }
        Request::Resize { container, limit } => Change::Resize(container, limit),
        Request::Exited { container } => Change::Exit(container),
        Request::Remove { container } => {
            let request = ContainerRef {
                container,
                ..Default::default()
            };
            let removed = driver.vm.agent.remove_container(agent::context(), &request);
            let removed = agent::call(removed).await;
            log_failure(removed.context("remove a container from the guest"));
            Change::Remove(container)
        }
    };
    reply(stream, driver.change(pod, change).await).await
}
