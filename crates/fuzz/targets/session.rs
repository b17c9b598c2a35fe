//! A session's frames, over one transport after another, and the messages that it then carries.

#![no_main]

use futures::FutureExt;
use libfuzzer_sys::fuzz_target;
use squeezy_protocol::frame;
use squeezy_protocol::guest::{Accepted, StreamKind};
use squeezy_protocol::session::Session;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

/// Where the input has this, a supervisor dies.
const BREAK: u8 = 0xfe;
/// Every frame has a header, so at least this much of a transport's input is not data.
const HEADER: usize = 9;

async fn exchange(to_send: usize, input: &[u8]) -> Vec<u8> {
    let (mut session, local) = Session::new();
    let peer = async move {
        for bytes in input.split(|byte| *byte == BREAK) {
            let transport = tokio::io::join(bytes, tokio::io::sink());
            if session.run(transport).await.is_ok() {
                break;
            }
        }
    };
    let ((mut reader, mut writer), mut received) = (tokio::io::split(local), Vec::new());
    let send = async {
        writer.write_all(&vec![1; to_send]).await?;
        writer.shutdown().await
    };
    let _ = tokio::join!(send, reader.read_to_end(&mut received), peer);
    received
}

fuzz_target!(|input: &[u8]| {
    let Some((to_send, input)) = input.split_first() else {
        return;
    };
    let received = futures::executor::block_on(exchange(usize::from(*to_send).pow(2), input));
    assert!(received.len() <= input.len().saturating_sub(HEADER));
    let mut rest = input.iter();
    assert!(received.iter().all(|byte| rest.any(|sent| sent == byte)));

    frame::receive::<Accepted>(&mut &received[..]).now_or_never();
    frame::receive::<StreamKind>(&mut &received[..]).now_or_never();
});
