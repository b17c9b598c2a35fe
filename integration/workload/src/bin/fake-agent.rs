//! Takes the agent's place as PID 1, and misbehaves in the way that `/mode` names.

use std::io::Write;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use futures::StreamExt;
use futures::channel::mpsc::{UnboundedSender, unbounded};
use squeezy_protocol::agent::*;
use squeezy_protocol::guest::{Accepted, GREETING, StreamKind};
use squeezy_protocol::session::Sessions;
use squeezy_protocol::{VERSION, frame, mux};
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt};
use ttrpc::Result;
use ttrpc::asynchronous::transport::{Listener, Socket};
use ttrpc::asynchronous::{Server, TtrpcContext as Ctx};

fn is(mode: &str) -> bool {
    std::fs::read_to_string("/mode").is_ok_and(|text| text.trim() == mode)
}

fn noise() -> String {
    "\x1b[2J\nforged line ".repeat(1 << 15)
}

static HAS_GIVEN_STATS: std::sync::OnceLock<()> = std::sync::OnceLock::new();

struct Liar;

#[async_trait]
impl Agent for Liar {
    async fn hello(&self, _: &Ctx, _: HelloRequest) -> Result<HelloResponse> {
        Ok(HelloResponse {
            version: VERSION,
            ..Default::default()
        })
    }

    async fn read_clock(&self, _: &Ctx, _: Empty) -> Result<Clock> {
        Ok(Clock {
            unix_nanos: u64::MAX,
            ..Default::default()
        })
    }

    async fn usage(&self, _: &Ctx, _: Empty) -> Result<UsageResponse> {
        let claim = |container| Partition {
            container,
            plugged: u64::MAX,
            ..Default::default()
        };
        Ok(UsageResponse {
            partitions: (0..999).map(claim).collect(),
            common_cache: u64::MAX,
            lent: u64::MAX,
            ..Default::default()
        })
    }

    async fn memory(&self, _: &Ctx, _: Empty) -> Result<MemoryResponse> {
        Ok(MemoryResponse {
            anonymous: u64::MAX,
            cache: u64::MAX,
            charges: (0..999).map(|number| (number, u64::MAX)).collect(),
            ..Default::default()
        })
    }

    async fn add_pod(&self, _: &Ctx, _: AddPodRequest) -> Result<Empty> {
        Ok(Empty::new())
    }

    async fn connect_pod(&self, _: &Ctx, _: ConnectPodRequest) -> Result<Empty> {
        Ok(Empty::new())
    }

    async fn limit_pod(&self, _: &Ctx, _: LimitPodRequest) -> Result<Empty> {
        Ok(Empty::new())
    }

    async fn next_plug(&self, _: &Ctx, request: NextPlugRequest) -> Result<Plug> {
        Ok(Plug {
            serial: request.done + 1,
            container: request.done % 9,
            size: u64::MAX,
            deadline_unix_nanos: u64::MAX,
            ..Default::default()
        })
    }

    async fn create(&self, _: &Ctx, _: CreateRequest) -> Result<Spawned> {
        if is("hangs") {
            std::thread::sleep(Duration::MAX);
        }
        if is("rants") {
            return Err(ttrpc::Error::RpcStatus(ttrpc::get_status(
                ttrpc::Code::UNKNOWN,
                noise(),
            )));
        }
        if is("lies") {
            std::thread::spawn(|| while std::io::stdout().write_all(noise().as_bytes()).is_ok() {});
        }
        Ok(Spawned {
            pid: u32::MAX,
            ..Default::default()
        })
    }

    async fn start(&self, _: &Ctx, _: ContainerRef) -> Result<Empty> {
        Ok(Empty::new())
    }

    async fn wait(&self, _: &Ctx, _: ProcessRef) -> Result<Exit> {
        if is("keeps") {
            return Ok(Exit::new());
        }
        std::future::pending().await
    }

    /// It fails until the host has asked for stats.
    async fn remove_container(&self, _: &Ctx, _: ContainerRef) -> Result<Empty> {
        match HAS_GIVEN_STATS.get() {
            Some(()) => Ok(Empty::new()),
            None => Err(ttrpc::Error::Others("it is busy".into())),
        }
    }

    async fn wait_oom(&self, _: &Ctx, request: WaitOomRequest) -> Result<Ooms> {
        Ok(Ooms {
            kills: request.seen_kills + 1,
            ..Default::default()
        })
    }

    async fn pids(&self, _: &Ctx, _: ContainerRef) -> Result<PidsResponse> {
        let listed = |pid| Listed {
            pid,
            command_line: "\0\x1b".into(),
            ..Default::default()
        };
        Ok(PidsResponse {
            processes: (0..9999).map(listed).collect(),
            ..Default::default()
        })
    }

    async fn stats(&self, _: &Ctx, _: ContainerRef) -> Result<StatsResponse> {
        HAS_GIVEN_STATS.get_or_init(|| ());
        let values = [
            ("x".repeat(3 << 20), 0),
            ("memory.current".into(), u64::MAX),
        ];
        Ok(StatsResponse {
            values: values.into(),
            ..Default::default()
        })
    }
}

type Rpc = UnboundedSender<Socket>;

async fn serve(
    channel: StreamKind,
    mut stream: impl AsyncRead + AsyncWrite + Unpin + Send + Sync + 'static,
    rpc: Rpc,
) -> std::io::Result<()> {
    frame::send(&mut stream, &Accepted::Ok(())).await?;
    if let StreamKind::Rpc = channel {
        let _ = rpc.unbounded_send(Socket::new(stream));
    }
    Ok(())
}

async fn accept(mut stream: mux::Stream, rpc: Rpc) -> std::io::Result<()> {
    let channel = frame::receive(&mut stream).await?;
    let StreamKind::Session { number, heard, .. } = channel else {
        return serve(channel, stream, rpc).await;
    };
    if is("garbles-sessions") {
        return stream.write_all(&[0xff; 99]).await;
    }
    let sessions = Sessions::default();
    if let Some(mut local) = sessions.attach(number, heard, stream) {
        let channel = frame::receive(&mut local).await?;
        if is("garbles-frames") {
            local.write_all(&[0xff; 99]).await?;
        }
        serve(channel, local, rpc).await?;
    }
    std::future::pending().await
}

fn open_port() -> std::fs::File {
    loop {
        let ports = std::fs::read_dir("/dev").into_iter().flatten().flatten();
        for port in ports.filter(|port| port.file_name().to_string_lossy().starts_with("vport")) {
            // The host connects only while the port is closed.
            std::thread::sleep(Duration::from_secs(1));
            if let Ok(port) = std::fs::File::options()
                .read(true)
                .write(true)
                .open(port.path())
            {
                return port;
            }
        }
    }
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> std::result::Result<(), Box<dyn std::error::Error>> {
    rustix::mount::mount(
        "dev",
        "/dev",
        "devtmpfs",
        rustix::mount::MountFlags::empty(),
        None,
    )?;
    let mut port = open_port();
    port.write_all(if is("misgreets") {
        b"nonsense"
    } else {
        GREETING
    })?;
    while is("garbles-port") {
        port.write_all(noise().as_bytes())?;
    }

    let (rpc, streams) = unbounded();
    let mut server = Server::new()
        .add_listener(Listener::new(streams.map(Ok::<Socket, _>)))
        .register_service(create_agent(Arc::new(Liar)));
    server.start().await?;
    let halves = [port.try_clone()?, port].map(tokio::fs::File::from_std);
    let [reader, writer] = halves;
    let served = mux::accept(tokio::io::join(reader, writer), |stream| {
        tokio::spawn(accept(stream, rpc.clone()));
    });
    Ok(served.await?)
}
