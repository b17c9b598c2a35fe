//! Task events, delivered to containerd in the order that they happened.

use std::time::Duration;

use containerd_shim::event::Event;
use containerd_shim_protos::shim::event::Envelope;
use containerd_shim_protos::shim::events::ForwardRequest;
use containerd_shim_protos::shim_async::{Client, EventsClient};
use protobuf::Message;
use protobuf::well_known_types::any::Any;
use protobuf::well_known_types::timestamp::Timestamp;
use slog::warn;
use squeezy_error::{Context, Result};
use squeezy_logging::root;
use tokio::sync::{mpsc, oneshot};

const ATTEMPT_TIMEOUT: Duration = Duration::from_secs(5);
const RETRY_DELAY: Duration = Duration::from_millis(500);
/// containerd waits three seconds for Shutdown.
const FLUSH_TIMEOUT: Duration = Duration::from_secs(2);

enum Item {
    Event(ForwardRequest),
    Flush(oneshot::Sender<()>),
}

/// The queue of events for containerd.
#[derive(Clone)]
pub struct Events {
    namespace: String,
    queue: mpsc::UnboundedSender<Item>,
}

/// Wraps a message in an `Any` for containerd, whose type URLs lack the prefix that `Any::pack`
/// adds. Taking the package from the message's descriptor would cost each shim 0.5 MiB of memory.
pub fn pack<M: Message>(package: &str, message: &M) -> Result<Any> {
    Ok(Any {
        type_url: format!("{package}.{}", M::NAME),
        value: message.write_to_bytes().context("encode a message")?,
        ..Default::default()
    })
}

impl Events {
    pub fn new(address: String, namespace: String) -> Self {
        let (queue, items) = mpsc::unbounded_channel();
        let address = format!("unix://{}", address.trim_start_matches("unix://"));
        tokio::spawn(deliver(address, items));
        Self { namespace, queue }
    }

    pub fn publish(&self, event: impl Event + Message) {
        let envelope = Envelope {
            timestamp: Some(Timestamp::now()).into(),
            namespace: self.namespace.clone(),
            topic: event.topic(),
            event: pack("containerd.events", &event).ok().into(),
            ..Default::default()
        };
        let mut request = ForwardRequest::new();
        request.envelope = Some(envelope).into();
        let _ = self.queue.send(Item::Event(request));
    }

    /// Waits until the queued events have been delivered, for at most `FLUSH_TIMEOUT`.
    pub async fn flush(&self) {
        let (sender, flushed) = oneshot::channel();
        let _ = self.queue.send(Item::Flush(sender));
        let _ = tokio::time::timeout(FLUSH_TIMEOUT, flushed).await;
    }
}

async fn deliver(address: String, mut items: mpsc::UnboundedReceiver<Item>) {
    let mut client = None;
    while let Some(item) = items.recv().await {
        match item {
            Item::Flush(done) => drop(done.send(())),
            Item::Event(request) => {
                // While containerd is down, events queue up, but only exits and OOMs are new.
                while let Err(error) = forward(&address, &mut client, &request).await {
                    if let ttrpc::Error::RpcStatus(status) = error {
                        warn!(root(), "containerd refused an event: {}", status.message);
                        break;
                    }
                    client = None;
                    tokio::time::sleep(RETRY_DELAY).await;
                }
            }
        }
    }
}

async fn forward(
    address: &str,
    client: &mut Option<EventsClient>,
    request: &ForwardRequest,
) -> ttrpc::Result<()> {
    let client = match client {
        Some(client) => client,
        None => client.insert(EventsClient::new(Client::connect(address).await?)),
    };
    let context = ttrpc::context::with_duration(ATTEMPT_TIMEOUT);
    client.forward(context, request).await.map(drop)
}
