//! Takes requests off a virtqueue, and gives each a thread.
//!
//! The thread that takes a request answers it, while another thread waits for the next. So a
//! request that a file system never answers holds up no other request.

use std::io;
use std::os::fd::{AsRawFd, BorrowedFd, OwnedFd};
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicUsize, fence};
use std::time::{Duration, Instant};

use nix::errno::Errno;
use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags};
use parking_lot::Mutex;
use vhost_user_backend::bitmap::BitmapMmapRegion;
use vhost_user_backend::{VringMutex, VringT};
use virtio_bindings::virtio_ring::VRING_AVAIL_F_NO_INTERRUPT;
use virtio_queue::{DescriptorChain, QueueT};
use virtiofsd::descriptor_utils::{Reader, Writer};
use vm_memory::{
    Bytes, GuestAddress, GuestAddressSpace, GuestMemoryAtomic, GuestMemoryLoadGuard,
    GuestMemoryMmap,
};

use crate::requests::Requests;
use crate::{caller, fail};

pub type Memory = GuestMemoryAtomic<GuestMemoryMmap<BitmapMmapRegion>>;
pub type Vring = VringMutex<Memory>;
type Chain = DescriptorChain<GuestMemoryLoadGuard<GuestMemoryMmap<BitmapMmapRegion>>>;

/// How many requests a queue holds. It also bounds the threads, since each serves one request.
pub const QUEUE_SIZE: usize = 1024;
/// How long requests that need no reply are batched, to share one interrupt.
const BATCH_PERIOD: Duration = Duration::from_millis(10);
/// A poll that overruns by this much has lost its CPU to another thread, with kicks off.
const LOST_CPU: Duration = Duration::from_micros(100);
/// Polling then stops for this many times as long as the poll took, up to the longest pause.
const LOSS_FACTOR: u32 = 16;
const LONGEST_PAUSE: Duration = Duration::from_secs(1);
/// A thread that has had no request for this many milliseconds ends, unless it is the last.
const IDLE_TIMEOUT: u16 = 10_000;

pub struct Queue {
    pub vring: Vring,
    pub memory: Memory,
    pub requests: Arc<Requests>,
}

impl Queue {
    fn pop(&self) -> Option<Chain> {
        let mut vring = self.vring.get_mut();
        let queue = vring.get_queue_mut();
        // A request may lie in memory that the VMM has only just added. So the memory map must be
        // loaded after the request is seen.
        if queue.avail_idx(&*self.memory.memory(), SeqCst).ok()?.0 == queue.next_avail() {
            return None;
        }
        queue.pop_descriptor_chain(self.memory.memory())
    }

    fn stop_kicks(&self) -> io::Result<()> {
        self.vring.disable_notification().map_err(io::Error::other)
    }

    /// Has the guest notify us of its next request. Returns true if a request is already waiting.
    fn want_kicks(&self) -> io::Result<bool> {
        self.vring.enable_notification().map_err(io::Error::other)
    }

    /// Carries out a request, and gives its buffers back. Kicks are then off, so the caller must
    /// look for the next request.
    fn answer(&self, chain: Chain) -> io::Result<()> {
        let (memory, head) = (self.memory.memory(), chain.head_index());
        let reader = Reader::new(&memory, chain.clone()).map_err(io::Error::other)?;
        let writer = Writer::new(&memory, chain).map_err(io::Error::other)?;
        let len = self.requests.answer(reader, writer)?;
        self.stop_kicks()?;
        let len = len.try_into().map_err(io::Error::other)?;
        self.vring.add_used(head, len).map_err(io::Error::other)
    }

    /// Interrupts the guest, unless it is polling.
    fn notify(&self) -> io::Result<()> {
        let ring = GuestAddress(self.vring.get_ref().get_queue().avail_ring());
        fence(SeqCst);
        let flags = self.memory.memory().load::<u16>(ring, SeqCst);
        match u32::from(flags.map_err(io::Error::other)?) & VRING_AVAIL_F_NO_INTERRUPT {
            0 => self.vring.signal_used_queue(),
            _ => Ok(()),
        }
    }

    /// Serves requests that never block, until there are no more.
    pub fn serve_in_batches(&self) -> io::Result<()> {
        loop {
            self.stop_kicks()?;
            std::thread::sleep(BATCH_PERIOD);
            while let Some(chain) = self.pop() {
                self.answer(chain)?;
            }
            self.notify()?;
            if !self.want_kicks()? {
                return Ok(());
            }
        }
    }
}

/// The threads that serve the queue of requests.
pub struct Workers {
    queue: Queue,
    /// The eventfd by which the guest signals a request. Each write to it wakes one thread.
    kick: OwnedFd,
    epoll: Epoll,
    idle: AtomicUsize,
    threads: AtomicUsize,
    poll: Duration,
    /// When polling may resume. The thread that polls holds this lock.
    poll_resumes: Mutex<Instant>,
}

impl Workers {
    /// Makes this thread the first worker. It returns only with an error.
    pub fn take_over(queue: Queue, poll: Duration) -> io::Result<()> {
        let vring = queue.vring.get_ref();
        let kick = vring.get_kick().as_ref().ok_or(Errno::EBADF)?.as_raw_fd();
        // SAFETY: the vring owns the descriptor, and is locked.
        let kick = unsafe { BorrowedFd::borrow_raw(kick) }.try_clone_to_owned()?;
        drop(vring);
        let epoll = Epoll::new(EpollCreateFlags::empty())?;
        let edges = EpollFlags::EPOLLIN | EpollFlags::EPOLLET;
        epoll.add(&kick, EpollEvent::new(edges, 0))?;
        let workers = Arc::new(Self {
            queue,
            kick,
            epoll,
            idle: AtomicUsize::new(1),
            threads: AtomicUsize::new(1),
            poll,
            poll_resumes: Mutex::new(Instant::now()),
        });
        caller::unshare_umask()?;
        workers.wake_one()?;
        workers.work()?;
        loop {
            std::thread::park();
        }
    }

    fn wake_one(&self) -> io::Result<()> {
        Ok(rustix::io::write(&self.kick, &1_u64.to_ne_bytes()).map(drop)?)
    }

    fn work(self: &Arc<Self>) -> io::Result<()> {
        while self.wait()? {
            if self.idle.fetch_sub(1, SeqCst) == 1 {
                self.add_worker();
            }
            while let Some(chain) = self.next()? {
                self.queue.answer(chain)?;
                self.queue.notify()?;
            }
            self.idle.fetch_add(1, SeqCst);
        }
        self.threads.fetch_sub(1, SeqCst);
        Ok(())
    }

    /// Waits for a kick. Returns false if the thread is surplus and should exit.
    fn wait(&self) -> io::Result<bool> {
        loop {
            let is_spare = self.idle.load(SeqCst) > 1;
            let timeout = is_spare.then_some(IDLE_TIMEOUT);
            match self.epoll.wait(&mut [EpollEvent::empty()], timeout) {
                Ok(0) => {
                    let fewer = |idle: usize| (idle > 1).then(|| idle - 1);
                    if self.idle.fetch_update(SeqCst, SeqCst, fewer).is_ok() {
                        return Ok(false);
                    }
                }
                Ok(_) => return Ok(true),
                Err(Errno::EINTR) => {}
                Err(error) => return Err(error.into()),
            }
        }
    }

    /// Starts a worker thread. If the host refuses, requests wait for a busy worker.
    fn add_worker(self: &Arc<Self>) {
        self.idle.fetch_add(1, SeqCst);
        let workers = self.clone();
        let work = move || match caller::unshare_umask() {
            Ok(()) => workers.work().unwrap_or_else(|error| fail(error)),
            Err(_) => workers.cancel_worker(),
        };
        // Only a guest that offers one request twice can keep more threads busy.
        let is_too_many = self.threads.fetch_add(1, SeqCst) > QUEUE_SIZE;
        if is_too_many || std::thread::Builder::new().spawn(work).is_err() {
            self.cancel_worker();
        }
    }

    fn cancel_worker(&self) {
        self.threads.fetch_sub(1, SeqCst);
        self.idle.fetch_sub(1, SeqCst);
    }

    /// Takes the next request. One thread at a time polls the queue briefly, since a program that
    /// has made one request soon makes another.
    fn next(&self) -> io::Result<Option<Chain>> {
        let mut chain = self.queue.pop();
        if chain.is_none()
            && let Some(mut resumes) = self.poll_resumes.try_lock()
            && let start = Instant::now()
            && start >= *resumes
        {
            while chain.is_none() && start.elapsed() < self.poll {
                // The guest may be waiting for this CPU.
                std::thread::yield_now();
                chain = self.queue.pop();
            }
            // On a busy host, a sleeping thread gets its CPU back sooner than one that yields.
            let took = start.elapsed();
            if took > self.poll + LOST_CPU {
                *resumes = start + (took * LOSS_FACTOR).min(LONGEST_PAUSE);
            }
        }
        if self.queue.want_kicks()? {
            self.wake_one()?;
        }
        Ok(chain)
    }
}
