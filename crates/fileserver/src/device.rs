//! The virtio-fs device, as a vhost-user back end.

use std::io;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use anyhow::{Result, anyhow};
use vhost::vhost_user::message::{VhostUserProtocolFeatures, VhostUserVirtioFeatures};
use vhost::vhost_user::{Error::Disconnected, Listener};
use vhost_user_backend::bitmap::BitmapMmapRegion;
use vhost_user_backend::{Error::HandleRequest, VhostUserBackend, VhostUserDaemon};
use virtio_bindings::virtio_config::VIRTIO_F_VERSION_1;
use virtio_bindings::virtio_ring::VIRTIO_RING_F_INDIRECT_DESC;
use vm_memory::{GuestAddressSpace, GuestMemory, GuestMemoryAtomic, GuestMemoryMmap};
use vmm_sys_util::epoll::EventSet;

use crate::fail;
use crate::queue::{Memory, QUEUE_SIZE, Queue, Vring, Workers};
use crate::requests::Requests;

/// The index of the high-priority queue, which carries FORGET. The other queue has the rest.
const FORGET_QUEUE: usize = 0;

struct Device {
    requests: Arc<Requests>,
    memory: OnceLock<Memory>,
    poll: Duration,
}

impl VhostUserBackend for Device {
    type Bitmap = BitmapMmapRegion;
    type Vring = Vring;

    fn num_queues(&self) -> usize {
        2
    }

    fn queues_per_thread(&self) -> Vec<u64> {
        vec![0b01, 0b10]
    }

    fn max_queue_size(&self) -> usize {
        QUEUE_SIZE
    }

    /// `EVENT_IDX` is not offered, because with it a side that polls cannot turn notifications off.
    fn features(&self) -> u64 {
        (1 << VIRTIO_F_VERSION_1)
            | (1 << VIRTIO_RING_F_INDIRECT_DESC)
            | VhostUserVirtioFeatures::PROTOCOL_FEATURES.bits()
    }

    fn protocol_features(&self) -> VhostUserProtocolFeatures {
        VhostUserProtocolFeatures::MQ
            | VhostUserProtocolFeatures::REPLY_ACK
            | VhostUserProtocolFeatures::CONFIGURE_MEM_SLOTS
    }

    fn set_event_idx(&self, _: bool) {}

    /// Each call passes the same handle, which follows the VMM's changes.
    fn update_memory(&self, memory: Memory) -> io::Result<()> {
        // This process may be the first to touch a block, and a memfd needs advice for huge pages.
        for region in memory.memory().iter() {
            // SAFETY: the range is the region's own mapping, and the advice changes no content.
            unsafe { libc::madvise(region.as_ptr().cast(), region.size(), libc::MADV_HUGEPAGE) };
        }
        self.memory.get_or_init(|| memory);
        Ok(())
    }

    fn handle_event(&self, _: u16, _: EventSet, vrings: &[Vring], thread: usize) -> io::Result<()> {
        let Some(memory) = self.memory.get() else {
            fail("the VMM has shared no memory");
        };
        let queue = Queue {
            vring: vrings[0].clone(),
            memory: memory.clone(),
            requests: self.requests.clone(),
        };
        let served = match thread {
            FORGET_QUEUE => queue.serve_in_batches(),
            // The device is never reset, so the first request hands the queue over for good.
            _ => Workers::take_over(queue, self.poll),
        };
        served.map_err(|error| fail(format_args!("serve a queue: {error}")))
    }
}

/// Serves the VMM that connects, until it disconnects.
pub fn serve(mut listener: Listener, requests: Requests, poll: Duration) -> Result<()> {
    let device = Arc::new(Device {
        requests: Arc::new(requests),
        memory: OnceLock::new(),
        poll,
    });
    let memory = GuestMemoryAtomic::new(GuestMemoryMmap::new());
    let daemon = VhostUserDaemon::new("squeezy-fileserver".into(), device, memory);
    let served = daemon.and_then(|mut daemon| {
        let served = daemon.start(&mut listener).and_then(|()| daemon.wait());
        // Dropping the daemon would wait for its threads.
        std::mem::forget(daemon);
        served
    });
    match served {
        Ok(()) | Err(HandleRequest(Disconnected)) => Ok(()),
        Err(error) => Err(anyhow!("serve the VMM: {error}")),
    }
}
