//! A pod's share of the agent's blocking threads. A pod can block such a thread for ever, for
//! example with files on a frozen file system.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use squeezy_error::{Error, Result, blocking};
use tokio::sync::Semaphore;

/// A pod has this many threads for its calls, and as many again for its streams.
const PER_POD: usize = 16;
/// The agent's limit on blocking threads. It is more than all of a VM's pods can use.
pub const MAX_THREADS: usize = 1 << 14;
/// A call that gets no thread in this time fails, before its caller gives up.
const TIMEOUT: Duration = Duration::from_secs(100);

#[derive(Clone)]
pub struct Threads(Arc<Semaphore>);

impl Default for Threads {
    fn default() -> Self {
        Self(Arc::new(Semaphore::new(PER_POD)))
    }
}

impl Threads {
    /// Runs `work` on one of the pod's threads.
    pub async fn run<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let busy = |_| Error::Refused(format!("{PER_POD} earlier calls for the pod still wait"));
        let permit = tokio::time::timeout(TIMEOUT, self.0.clone().acquire_owned()).await;
        let permit = permit.map_err(busy)?;
        blocking(move || (work(), drop(permit)).0).await
    }

    /// Like [`Self::run`], but waits for a thread with no timeout.
    pub async fn run_without_timeout<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> io::Result<T> {
        let permit = self.0.clone().acquire_owned().await;
        Ok(tokio::task::spawn_blocking(move || (work(), drop(permit)).0).await?)
    }
}

#[cfg(test)]
mod tests {
    use std::sync::RwLock;
    use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

    use super::*;

    #[test]
    fn a_pod_whose_calls_all_wait_leaves_threads_for_another() {
        static GATE: RwLock<()> = RwLock::new(());
        static STARTED: AtomicUsize = AtomicUsize::new(0);
        let mut runtime = tokio::runtime::Builder::new_current_thread();
        runtime.enable_time().max_blocking_threads(PER_POD + 1);
        let (runtime, closed) = (runtime.build().unwrap(), GATE.write().unwrap());
        let wait = || {
            STARTED.fetch_add(1, SeqCst);
            drop(GATE.read());
            Ok(())
        };

        let (stuck, other) = (Threads::default(), Threads::default());
        let mut calls = Box::pin(futures::future::try_join_all(
            (0..100).map(|_| stuck.run(wait)),
        ));
        let started = runtime.block_on(async {
            assert!(futures::poll!(&mut calls).is_pending());
            other.run(|| Ok(STARTED.load(SeqCst))).await.unwrap()
        });
        assert!(started <= PER_POD);
        drop(closed);
        assert_eq!(runtime.block_on(calls).unwrap().len(), 100);
    }
}
