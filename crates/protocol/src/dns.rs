//! DNS over a stream: the guest sends queries, and the host answers them in any order.

use std::collections::HashMap;
use std::io;

use futures::{TryStreamExt, stream};
use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::sync::{mpsc, oneshot};

/// How many of a pod's queries the host works on at once.
pub const MAX_QUERIES: usize = 64;
/// A query has one name and a few options, so it is far shorter than this.
pub const MAX_QUERY_BYTES: usize = 4096;

/// The transport by which a query came, and must be forwarded. It bounds the answer's size.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Transport {
    Udp,
    Tcp,
}

/// Reads a length-prefixed message, as in DNS over TCP.
pub async fn receive(from: &mut (impl AsyncRead + Unpin), most: usize) -> io::Result<Vec<u8>> {
    let len = usize::from(from.read_u16().await?);
    if len > most {
        let cause = format!("a DNS message of {len} bytes is over the limit of {most}");
        return Err(io::Error::new(io::ErrorKind::InvalidData, cause));
    }
    let mut message = vec![0; len];
    from.read_exact(&mut message).await.map(|_| message)
}

/// Writes what [`receive`] reads.
pub async fn send(to: &mut (impl AsyncWrite + Unpin), message: &[u8]) -> io::Result<()> {
    send_after(to, &[], message).await
}

async fn send_after(
    to: &mut (impl AsyncWrite + Unpin),
    head: &[u8],
    body: &[u8],
) -> io::Result<()> {
    let len = u16::try_from(body.len()).map_err(io::Error::other)?;
    let whole = [head, &len.to_be_bytes(), body].concat();
    to.write_all(&whole).await?;
    to.flush().await
}

/// The host's end. `resolve` gives an empty answer if it has none. Returns when the stream fails.
pub async fn serve<F: Future<Output = Vec<u8>>>(
    stream: impl AsyncRead + AsyncWrite,
    resolve: impl Fn(Transport, Vec<u8>) -> F,
) -> io::Result<()> {
    let (reader, mut writer) = tokio::io::split(stream);
    let queries = stream::try_unfold(reader, async |mut reader| {
        let (id, transport) = match (reader.read_u64().await?, reader.read_u8().await?) {
            (id, 0) => (id, Transport::Udp),
            (id, _) => (id, Transport::Tcp),
        };
        let query = receive(&mut reader, MAX_QUERY_BYTES).await?;
        io::Result::Ok(Some(((id, transport, query), reader)))
    });
    let answers = queries.map_ok(|(id, transport, query)| {
        let answer = resolve(transport, query);
        async move { Ok((id, answer.await)) }
    });
    let mut answers = Box::pin(answers.try_buffer_unordered(MAX_QUERIES));
    while let Some((id, answer)) = answers.try_next().await? {
        send_after(&mut writer, &id.to_be_bytes(), &answer).await?;
    }
    Ok(())
}

/// The guest's end.
pub struct Client(mpsc::Sender<(Transport, Vec<u8>, oneshot::Sender<Vec<u8>>)>);

impl Client {
    /// Returns the client, and a future that drives the stream until the stream fails.
    pub fn new(
        stream: impl AsyncRead + AsyncWrite,
    ) -> (Self, impl Future<Output = io::Result<()>>) {
        let (sender, mut queries) = mpsc::channel(1);
        let client = Self(sender);
        let (mut reader, mut writer) = tokio::io::split(stream);
        let pump = async move {
            let waiting = Mutex::new(HashMap::<u64, oneshot::Sender<_>>::new());
            let waiting = || waiting.lock();
            let ask = async {
                let mut id = 0_u64;
                while let Some((transport, query, asker)) = queries.recv().await {
                    id += 1;
                    waiting().insert(id, asker);
                    let head = [&id.to_be_bytes()[..], &[transport as u8]].concat();
                    send_after(&mut writer, &head, &query).await?;
                }
                Ok(())
            };
            let read_answers = async {
                loop {
                    let id = reader.read_u64().await?;
                    let answer = receive(&mut reader, usize::MAX).await?;
                    if let Some(asker) = waiting().remove(&id) {
                        let _ = asker.send(answer);
                    }
                }
            };
            tokio::select! {
                ended = ask => ended,
                ended = read_answers => ended,
            }
        };
        (client, pump)
    }

    /// Returns the answer, if there is one.
    pub async fn ask(&self, transport: Transport, query: Vec<u8>) -> Option<Vec<u8>> {
        let (asker, answer) = oneshot::channel();
        self.0.send((transport, query, asker)).await.ok()?;
        answer.await.ok().filter(|answer| !answer.is_empty())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_slow_query_holds_up_only_itself() {
        let (host, guest) = tokio::io::duplex(16);
        tokio::spawn(serve(host, async |transport, query| match &query[..] {
            b"slow" => std::future::pending().await,
            b"none" => Vec::new(),
            _ => format!("{transport:?}").repeat(query.len()).into(),
        }));
        let (client, pump) = Client::new(guest);
        tokio::spawn(pump);
        let others = async {
            assert_eq!(client.ask(Transport::Udp, "none".into()).await, None);
            let short = client.ask(Transport::Udp, "a".into());
            let long = client.ask(Transport::Tcp, vec![0; MAX_QUERY_BYTES]);
            let expected = (
                Some("Udp".into()),
                Some("Tcp".repeat(MAX_QUERY_BYTES).into()),
            );
            assert_eq!(tokio::join!(short, long), expected);
        };
        tokio::select! {
            biased;
            answer = client.ask(Transport::Udp, "slow".into()) => panic!("{answer:?}"),
            () = others => {}
        }
    }

    #[tokio::test]
    async fn the_host_refuses_a_huge_query_before_reading_it() {
        let stream = tokio::io::join(&[0xff; 11][..], tokio::io::sink());
        let error = serve(stream, async |_, query| query).await.unwrap_err();
        assert!(error.to_string().contains("over the limit"), "{error}");
    }
}
