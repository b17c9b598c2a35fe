use std::time::Duration;

use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use tokio::io::duplex;

use super::*;

fn block_on<T>(work: impl Future<Output = T>) -> T {
    let mut runtime = tokio::runtime::Builder::new_current_thread();
    let runtime = runtime.enable_time().build().unwrap();
    let work = async { tokio::time::timeout(Duration::from_secs(60), work).await };
    runtime.block_on(work).expect("it hung")
}

/// Like the supervisor, and dies after passing on `life` bytes in either direction.
async fn relay(near: DuplexStream, far: DuplexStream, life: u64) {
    let ((near_in, mut near_out), (far_in, mut far_out)) =
        (tokio::io::split(near), tokio::io::split(far));
    let (mut near_in, mut far_in) = (near_in.take(life), far_in.take(life));
    tokio::select! {
        _ = tokio::io::copy(&mut near_in, &mut far_out) => {}
        _ = tokio::io::copy(&mut far_in, &mut near_out) => {}
    }
}

/// Returns the shim's local end, and where the agent's arrives.
fn connect(lives: Vec<u64>) -> (DuplexStream, mpsc::UnboundedReceiver<DuplexStream>) {
    let (mut session, near) = Session::new();
    let (accepted, far) = mpsc::unbounded_channel();
    tokio::spawn(async move {
        let sessions = Sessions::default();
        for life in lives.into_iter().chain([u64::MAX; 3]) {
            let ((ours, relay_near), (relay_far, theirs)) = (duplex(999), duplex(7001));
            tokio::spawn(relay(relay_near, relay_far, life));
            if let Some(local) = sessions.attach(1, session.frames_heard() > 0, theirs) {
                accepted.send(local).unwrap();
            }
            if session.run(ours).await.is_ok() {
                drop(session);
                return std::future::pending().await;
            }
        }
    });
    (near, far)
}

async fn exchange(end: DuplexStream, message: &[u8]) -> Vec<u8> {
    let (mut reader, mut writer) = tokio::io::split(end);
    let mut received = Vec::new();
    let send = async {
        writer.write_all(message).await?;
        writer.shutdown().await
    };
    tokio::try_join!(send, reader.read_to_end(&mut received)).unwrap();
    received
}

fn message(len: usize) -> Vec<u8> {
    (0..len).map(|n| (n % 251).try_into().unwrap()).collect()
}

#[test]
fn a_reader_that_has_gone_stops_the_writer_and_its_last_words_arrive() {
    block_on(async {
        let (mut near, mut far) = connect(vec![20, 50_000]);
        far.recv().await.unwrap().write_all(b"no").await.unwrap();
        assert!(near.write_all(&message(64 * WINDOW)).await.is_err());
        let mut said = String::new();
        near.read_to_string(&mut said).await.unwrap();
        assert_eq!(said, "no");
    });
}

#[test]
fn a_peer_that_never_confirms_is_sent_only_a_window() {
    block_on(async {
        let ((mut session, mut local), (ours, _theirs)) = (Session::new(), duplex(usize::MAX));
        let flood = async { while local.write_all(&[0; 999]).await.is_ok() {} };
        let both = async { tokio::join!(session.run(ours), flood) };
        assert!(
            tokio::time::timeout(Duration::from_millis(100), both)
                .await
                .is_err()
        );
        assert!((WINDOW..=WINDOW + CHUNK).contains(&session.state.kept.len()));
    });
}

fn frame() -> impl Strategy<Value = Vec<u8>> {
    let number = prop_oneof![0..40u64, any::<u64>()];
    let noise = prop::collection::vec(any::<u8>(), 0..40);
    (0..5u8, number, prop::option::weighted(0.2, noise)).prop_map(|(kind, number, noise)| {
        [
            &[kind][..],
            &number.to_be_bytes(),
            &noise.unwrap_or_default(),
        ]
        .concat()
    })
}

/// The bytes that a transport carries in its data frames.
fn payloads(mut bytes: &[u8]) -> Vec<u8> {
    let mut payloads = Vec::new();
    while bytes.len() >= HEADER {
        if let (DATA, len) = (bytes.get_u8(), bytes.get_u64()) {
            payloads.extend(bytes.copy_to_bytes(at_most(bytes.len(), len)));
        }
    }
    payloads
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

    #[test]
    fn every_byte_arrives_once_wherever_the_relay_dies(
        lens in [prop_oneof![3 => 0..40usize, 1 => 0..2 * WINDOW], prop_oneof![3 => 0..40usize, 1 => 0..2 * WINDOW]],
        lives in prop::collection::vec(prop_oneof![0..60u64, 0..200_000u64], 0..8),
    ) {
        let [there, back] = lens.map(message);
        let (heard_back, heard_there) = block_on(async {
            let (near, mut far) = connect(lives);
            let far = far.recv().await.unwrap();
            tokio::join!(exchange(near, &there), exchange(far, &back))
        });
        prop_assert!(heard_there == there && heard_back == back);
    }

    #[test]
    fn nonsense_from_the_peer_never_panics_or_invents_bytes(
        transports in prop::collection::vec(prop::collection::vec(frame(), 0..8), 1..4),
        len in 0..30usize,
    ) {
        let sent = Vec::from_iter(transports.iter().flat_map(|frames| payloads(&frames.concat())));
        let received = block_on(async {
            let (mut session, local) = Session::new();
            let peer = async move {
                for frames in transports {
                    let bytes = frames.concat();
                    if session.run(tokio::io::join(&bytes[..], tokio::io::sink())).await.is_ok() {
                        break;
                    }
                }
            };
            let message = message(len);
            tokio::join!(exchange(local, &message), peer).0
        });
        let mut sent = sent.iter();
        prop_assert!(received.iter().all(|byte| sent.any(|sent| sent == byte)));
    }
}
