//! A guest's requests to the file server, on a share that has a file beside it and links to that.

#![no_main]

use std::fs;
use std::os::unix::fs::{MetadataExt, symlink};
use std::path::Path;
use std::process::Command;
use std::sync::Arc;

use libfuzzer_sys::fuzz_target;
use nix::sys::signal::{SigHandler, Signal, signal};
use rustix::fs::inotify::{self, CreateFlags};
use rustix::process::{Resource, Rlimit, getegid, geteuid, setrlimit};
use squeezy_fileserver::{Budget, Requests, Tree, Watches};
use squeezy_util::share::Share;
use virtio_queue::desc::split::Descriptor;
use virtio_queue::{Queue, QueueT};
use virtiofsd::descriptor_utils::{Reader, Writer};
use virtiofsd::fuse::Opcode;
use vm_memory::{Bytes, GuestAddress, GuestMemoryMmap};

// Where things are in the guest's memory. The descriptors are at 0.
const AVAILABLE_RING: u32 = 0x100;
const REQUEST: u64 = 0x1000;
const REPLY: u64 = 0x2000;
const REPLY_BYTES: u32 = 0x2000;

// A descriptor's flags.
const NEXT: u16 = 1;
const WRITE: u16 = 2;

const MAX_FILE_BYTES: u64 = 16 << 20;

/// Sends one request, as this user. A protocol error would end the real server, and its VM.
fn send(server: &Requests, opcode: u32, node: u64, body: &[u8]) {
    let len = u32::try_from(40 + body.len()).unwrap();
    let ids = [geteuid().as_raw(), getegid().as_raw(), 0, 0].map(u32::to_le_bytes);
    let request = [
        [len, opcode].map(u32::to_le_bytes).as_flattened(),
        [1, node].map(u64::to_le_bytes).as_flattened(),
        ids.as_flattened(),
        body,
    ]
    .concat();

    let memory = GuestMemoryMmap::from_ranges(&[(GuestAddress(0), 0x4000)]).unwrap();
    let descriptors = [
        Descriptor::new(REQUEST, len, NEXT, 1),
        Descriptor::new(REPLY, REPLY_BYTES, WRITE, 0),
    ];
    for (descriptor, at) in descriptors.into_iter().zip([0, 16]) {
        memory.write_obj(descriptor, GuestAddress(at)).unwrap();
    }
    let index = GuestAddress(u64::from(AVAILABLE_RING) + 2);
    memory.write_obj(1u16, index).unwrap();
    memory.write_slice(&request, GuestAddress(REQUEST)).unwrap();
    let mut queue = Queue::new(2).unwrap();
    queue.set_avail_ring_address(Some(AVAILABLE_RING), None);
    queue.set_ready(true);

    let chain = queue.pop_descriptor_chain(&memory).unwrap();
    let reader = Reader::new(&memory, chain.clone()).unwrap();
    let answered = server.answer(reader, Writer::new(&memory, chain).unwrap());
    assert!(answered.unwrap_or(0) <= REPLY_BYTES as usize);
}

/// Makes a share, and has its server know a node of each kind and an open file.
fn set_up(top: &Path, share: Share) -> Requests {
    fs::create_dir_all(top.join("share/1/d")).unwrap();
    fs::write(top.join("share/1/f"), "inside").unwrap();
    symlink(top.join("outside/file"), top.join("share/1/l")).unwrap();
    symlink("../../outside", top.join("share/1/o")).unwrap();
    let tree = Tree::new(top.join("share"), share, Budget::new(256)).unwrap();
    let (tree, inotify) = (
        Arc::new(tree),
        inotify::init(CreateFlags::NONBLOCK).unwrap(),
    );
    let server = Requests::new(tree.clone(), Watches::new(tree, inotify, 64));

    let version = [7u32, 41, 0, u32::MAX, u32::MAX].map(u32::to_le_bytes);
    let init = [version.as_flattened(), &[0; 44]].concat();
    send(&server, Opcode::Init as u32, 0, &init);
    send(&server, Opcode::Lookup as u32, 1, b"1\0");
    for name in [b"d\0", b"f\0", b"l\0", b"o\0"] {
        send(&server, Opcode::Lookup as u32, 2, name);
    }
    send(&server, Opcode::Open as u32, 4, &2u64.to_le_bytes());
    send(&server, Opcode::Opendir as u32, 2, &[0; 8]);
    server
}

/// The server's sandbox would do the first. The second keeps a request from filling the disk.
fn prepare_process() {
    std::env::set_current_dir("/proc/self/fd").unwrap();
    let (current, maximum) = (Some(MAX_FILE_BYTES), Some(MAX_FILE_BYTES));
    setrlimit(Resource::Fsize, Rlimit { current, maximum }).unwrap();
    // SAFETY: this installs no handler.
    unsafe { signal(Signal::SIGXFSZ, SigHandler::SigIgn) }.unwrap();
}

// The input is a share, and then requests. Each has a byte for its opcode, its node and its length.
fuzz_target!(|input: &[u8]| {
    let Some((share, mut input)) = input.split_first() else {
        return;
    };
    prepare_process();
    let top = tempfile::tempdir().unwrap();
    let outside = [top.path().join("outside"), top.path().join("outside/file")];
    fs::create_dir(&outside[0]).unwrap();
    fs::write(&outside[1], "outside").unwrap();
    let stamps = || {
        let metadata = outside.each_ref().map(|path| path.metadata().unwrap());
        metadata.map(|m| {
            (
                m.ino(),
                m.mode(),
                m.len(),
                m.nlink(),
                m.ctime(),
                m.ctime_nsec(),
            )
        })
    };
    let before = stamps();

    let server = set_up(top.path(), Share::ALL[usize::from(share % 2)]);
    while let Some(([opcode, node, len], rest)) = input.split_first_chunk() {
        let body;
        (body, input) = rest.split_at(rest.len().min((*len).into()));
        // The kernel series' own opcodes do not fit in a byte. Its last would wait for an event.
        let opcode = match opcode % 64 {
            0 => (1 << 16) + u32::from(opcode / 64 % 3),
            other => other.into(),
        };
        send(&server, opcode, u64::from(node % 16), body);
    }
    assert_eq!(stamps(), before);
    assert_eq!(outside[0].read_dir().unwrap().count(), 1);

    // A request may have made a directory that its owner cannot enter.
    if fs::remove_dir_all(top.path()).is_err() {
        let mut chmod = Command::new("chmod");
        chmod
            .args(["-R", "u+rwx"])
            .arg(top.path())
            .status()
            .unwrap();
    }
});
