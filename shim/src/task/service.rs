//! containerd's task API. A container and its execs all report the pid of the container's stand-in.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use containerd_shim::asynchronous::ExitSignal;
use containerd_shim_protos::api::*;
use containerd_shim_protos::shim_async::Task;
use slog::{Logger, warn};
use squeezy_error::{Error, uncancelled};
use ttrpc::Result;
use ttrpc::asynchronous::TtrpcContext as Ctx;

use super::{pids, stats};
use crate::container::Container;
use crate::container::events::pack;
use crate::container::process::Process;
use crate::io::Paths;
use crate::pod::Pod;

pub struct Service {
    pod: Arc<Pod>,
    exit: Arc<ExitSignal>,
}

/// Runs a change to a container to completion, even if the call is cancelled, and logs any failure.
async fn change<T: Send + 'static>(
    log: Logger,
    call: &'static str,
    change: impl Future<Output = squeezy_error::Result<T>> + Send + 'static,
) -> Result<T> {
    let failed = move |error: &Error| warn!(log, "call failed"; "call" => call, "cause" => %error);
    Ok(uncancelled(async move { change.await.inspect_err(failed) }).await?)
}

/// Ends a shim that has had no container for a while. containerd forgets a shim if containerd dies
/// before Create, or between Delete and Shutdown.
async fn exit_if_forgotten(pod: Arc<Pod>, exit: Arc<ExitSignal>) {
    const PERIOD: Duration = Duration::from_secs(10);
    let mut times_empty = 0;
    while times_empty < 3 {
        tokio::time::sleep(PERIOD).await;
        times_empty += 1;
        while !pod.is_empty().await {
            pod.removed.notified().await;
            times_empty = 0;
        }
    }
    exit.signal();
}

impl Service {
    pub fn new(pod: Pod, exit: Arc<ExitSignal>) -> Self {
        let pod = Arc::new(pod);
        tokio::spawn(exit_if_forgotten(pod.clone(), exit.clone()));
        Self { pod, exit }
    }

    async fn find(&self, id: &str, exec_id: &str) -> Result<(Arc<Container>, Arc<Process>)> {
        let container = self.pod.find(id).await?;
        let process = container.process(exec_id)?;
        Ok((container, process))
    }

    async fn set_paused(&self, id: &str, paused: bool) -> Result<Empty> {
        let container = self.pod.find(id).await?;
        let call = if paused { "Pause" } else { "Resume" };
        let log = container.log.clone();
        change(log, call, async move { container.set_paused(paused).await }).await?;
        Ok(Empty::new())
    }
}

#[async_trait]
impl Task for Service {
    async fn create(&self, _: &Ctx, request: CreateTaskRequest) -> Result<CreateTaskResponse> {
        let pod = self.pod.clone();
        Ok(CreateTaskResponse {
            pid: uncancelled(async move { pod.create(request).await }).await?,
            ..Default::default()
        })
    }

    async fn start(&self, _: &Ctx, request: StartRequest) -> Result<StartResponse> {
        let (container, process) = self.find(&request.id, &request.exec_id).await?;
        let (log, pid) = (container.log.clone(), container.stand_in.pid);
        change(log, "Start", async move { container.start(&process).await }).await?;
        Ok(StartResponse {
            pid,
            ..Default::default()
        })
    }

    async fn exec(&self, _: &Ctx, request: ExecProcessRequest) -> Result<Empty> {
        let container = self.pod.find(&request.id).await?;
        let paths = Paths {
            stdin: request.stdin,
            stdout: request.stdout,
            stderr: request.stderr,
            terminal: request.terminal,
        };
        let (log, id, spec) = (container.log.clone(), request.exec_id, request.spec);
        let add = async move { container.add_exec(id, &spec.value, paths).await };
        change(log, "Exec", add).await?;
        Ok(Empty::new())
    }

    async fn state(&self, _: &Ctx, request: StateRequest) -> Result<StateResponse> {
        let (container, process) = self.find(&request.id, &request.exec_id).await?;
        let (paths, exit) = (process.paths.clone(), process.exit());
        Ok(StateResponse {
            id: match process.is_first() {
                true => request.id,
                false => request.exec_id.clone(),
            },
            exec_id: request.exec_id,
            bundle: container.bundle.to_string_lossy().into(),
            pid: container.stand_in.pid,
            status: container.status(&process).into(),
            stdin: paths.stdin,
            stdout: paths.stdout,
            stderr: paths.stderr,
            terminal: paths.terminal,
            exit_status: exit.as_ref().map_or(0, |exit| exit.status),
            exited_at: exit.map(|exit| exit.at).into(),
            ..Default::default()
        })
    }

    async fn wait(&self, _: &Ctx, request: WaitRequest) -> Result<WaitResponse> {
        let (container, process) = self.find(&request.id, &request.exec_id).await?;
        let log = container.log.clone();
        drop(container);
        let exit = process.exit_watch().wait().await;
        // ctr 1.6 stops reading once Wait returns.
        let drained = process.state().streams.drain_output();
        drained.await;
        if exit.notice.is_some() {
            // The notice is written to stderr after the exit, so wait for that too.
            uncancelled(async move {
                process.finish_streams(&log).await;
                Ok(())
            })
            .await?;
        }
        Ok(WaitResponse {
            exit_status: exit.status,
            exited_at: Some(exit.at).into(),
            ..Default::default()
        })
    }

    async fn kill(&self, _: &Ctx, request: KillRequest) -> Result<Empty> {
        let (container, process) = self.find(&request.id, &request.exec_id).await?;
        let (signal, all) = (request.signal, request.all);
        container.signal(&process, signal, all).await?;
        Ok(Empty::new())
    }

    async fn delete(&self, _: &Ctx, request: DeleteRequest) -> Result<DeleteResponse> {
        let (container, process) = self.find(&request.id, &request.exec_id).await?;
        let (pod, pid) = (self.pod.clone(), container.stand_in.pid);
        let exit = change(container.log.clone(), "Delete", async move {
            match process.is_first() {
                true => pod.delete(&container).await,
                false => container.delete_exec(&process).await,
            }
        });
        let exit = exit.await?;
        Ok(DeleteResponse {
            pid,
            exit_status: exit.status,
            exited_at: Some(exit.at).into(),
            ..Default::default()
        })
    }

    async fn pids(&self, _: &Ctx, request: PidsRequest) -> Result<PidsResponse> {
        Ok(PidsResponse {
            processes: pids::in_time(&self.pod, &request.id).await?,
            ..Default::default()
        })
    }

    async fn pause(&self, _: &Ctx, request: PauseRequest) -> Result<Empty> {
        self.set_paused(&request.id, true).await
    }

    async fn resume(&self, _: &Ctx, request: ResumeRequest) -> Result<Empty> {
        self.set_paused(&request.id, false).await
    }

    async fn checkpoint(&self, _: &Ctx, _: CheckpointTaskRequest) -> Result<Empty> {
        Err(Error::unsupported("checkpoint", crate::snapshot::INSTEAD).into())
    }

    async fn resize_pty(&self, _: &Ctx, request: ResizePtyRequest) -> Result<Empty> {
        let (container, process) = self.find(&request.id, &request.exec_id).await?;
        let (width, height) = (request.width, request.height);
        container.resize_terminal(&process, width, height).await?;
        Ok(Empty::new())
    }

    async fn close_io(&self, _: &Ctx, request: CloseIORequest) -> Result<Empty> {
        let (_, process) = self.find(&request.id, &request.exec_id).await?;
        if request.stdin {
            process.state().streams.close_stdin();
        }
        Ok(Empty::new())
    }

    async fn update(&self, _: &Ctx, request: UpdateTaskRequest) -> Result<Empty> {
        let container = self.pod.find(&request.id).await?;
        let log = container.log.clone();
        let update = async move { container.update(&request.resources.value).await };
        change(log, "Update", update).await?;
        Ok(Empty::new())
    }

    async fn stats(&self, _: &Ctx, request: StatsRequest) -> Result<StatsResponse> {
        let container = self.pod.find(&request.id).await?;
        let values = stats::read(container).await?;
        Ok(StatsResponse {
            stats: Some(pack(stats::PACKAGE, &stats::metrics(&values))?).into(),
            ..Default::default()
        })
    }

    async fn connect(&self, _: &Ctx, request: ConnectRequest) -> Result<ConnectResponse> {
        // Do not wait for a Create: containerd forgets a shim that is slow to answer Connect.
        let container = self.pod.container(&request.id);
        Ok(ConnectResponse {
            shim_pid: std::process::id(),
            task_pid: container.map_or(0, |container| container.stand_in.pid),
            ..Default::default()
        })
    }

    async fn shutdown(&self, _: &Ctx, _: ShutdownRequest) -> Result<Empty> {
        let (pod, exit) = (self.pod.clone(), self.exit.clone());
        let ended = uncancelled(async move {
            if pod.is_empty().await {
                pod.events.flush().await;
                exit.signal();
            }
            Ok(Empty::new())
        });
        Ok(ended.await?)
    }
}
