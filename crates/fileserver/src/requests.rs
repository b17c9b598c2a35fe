//! Decodes FUSE requests. The virtiofsd crate decodes all but locks, ioctls, `O_TMPFILE` and the
//! requests that our kernel patches add.

use std::ffi::CStr;
use std::io::{self, Read, Write};
use std::sync::Arc;

use rustix::io::Errno;
use virtiofsd::descriptor_utils::{Reader, Writer};
use virtiofsd::fuse::{
    CreateIn, EntryOut, InHeader, IoctlIn, IoctlOut, LkIn, LkOut, Opcode, OpenOut, OutHeader,
};
use virtiofsd::server::Server;
use vm_memory::ByteValued;

use crate::caller::{self, Caller};
use crate::filesystem::Files;
use crate::flags;
use crate::tree::Tree;
use crate::watches::Watches;

// The opcodes from our kernel patches.
const LOOKUP_IN_PLACE: u32 = 1 << 16;
const WATCH: u32 = LOOKUP_IN_PLACE + 1;
const UNWATCH: u32 = LOOKUP_IN_PLACE + 2;
const READ_EVENTS: u32 = LOOKUP_IN_PLACE + 3;
/// `FUSE_NAME_MAX`, and the NUL.
const NAME_BYTES: u64 = 1025;

pub struct Requests {
    files: Files,
    library: Server<Files>,
}

impl Requests {
    pub fn new(tree: Arc<Tree>, watches: Arc<Watches>) -> Self {
        let files = Files::new(tree, watches);
        Self {
            library: Server::new(files.clone()),
            files,
        }
    }

    /// Carries out a request, and returns the length of its reply. An error means that the guest
    /// has broken the protocol.
    pub fn answer(&self, request: Reader, reply: Writer) -> io::Result<usize> {
        let mut body = request.clone();
        let header: InHeader = body.read_obj()?;
        caller::set_requester(header.into());
        let outcome = match Opcode::try_from(header.opcode) {
            Ok(Opcode::Getlk) => self.test_lock(&header, &body.read_obj()?),
            Ok(Opcode::Setlk) => self.set_lock(&header, &body.read_obj()?),
            Ok(Opcode::TmpFile) => self.make_tmpfile(&header, &body.read_obj()?),
            Ok(Opcode::Ioctl) => self.ioctl(&header, &body.read_obj()?, body),
            _ if header.opcode == LOOKUP_IN_PLACE => self.lookup_in_place(&header, body),
            _ if header.opcode == WATCH => {
                let added = self.files.watches.add(header.nodeid, body.read_obj()?);
                added.map(|()| Vec::new())
            }
            _ if header.opcode == UNWATCH => {
                self.files.watches.remove(header.nodeid, body.read_obj()?);
                Ok(Vec::new())
            }
            _ if header.opcode == READ_EVENTS => Ok(self.files.watches.next_events()),
            _ => {
                let answered = self.library.handle_message::<()>(request, reply, None);
                return answered.map_err(io::Error::other);
            }
        };
        send(reply, header.unique, outcome)
    }

    fn test_lock(&self, header: &InHeader, request: &LkIn) -> io::Result<Vec<u8>> {
        let handle = self.files.handles.get(header.nodeid, request.fh)?;
        let lk = handle.test_lock(request)?;
        Ok(LkOut { lk }.as_slice().to_vec())
    }

    fn set_lock(&self, header: &InHeader, request: &LkIn) -> io::Result<Vec<u8>> {
        let handle = self.files.handles.get(header.nodeid, request.fh)?;
        handle.set_lock(request).map(|()| Vec::new())
    }

    fn lookup_in_place(&self, header: &InHeader, body: Reader) -> io::Result<Vec<u8>> {
        let mut name = Vec::new();
        body.take(NAME_BYTES).read_to_end(&mut name)?;
        let name = CStr::from_bytes_until_nul(&name).or(Err(Errno::INVAL))?;
        let entry = self.files.lookup_in_place(header.nodeid, name)?;
        Ok(EntryOut::from(entry).as_slice().to_vec())
    }

    fn ioctl(&self, header: &InHeader, request: &IoctlIn, mut body: Reader) -> io::Result<Vec<u8>> {
        let (given, wanted) = (request.in_size as usize, request.out_size as usize);
        if given.max(wanted) > flags::SIZE {
            return Err(Errno::NOTTY.into());
        }
        let mut argument = [0; flags::SIZE];
        body.read_exact(&mut argument[..given])?;
        (self.files).ioctl(header.nodeid, request.fh, request.cmd.into(), &mut argument)?;
        Ok([IoctlOut::default().as_slice(), &argument[..wanted]].concat())
    }

    fn make_tmpfile(&self, header: &InHeader, request: &CreateIn) -> io::Result<Vec<u8>> {
        let caller = Caller::new((*header).into(), request.umask, Default::default());
        let made = (self.files).make_file(caller, header.nodeid, None, request.mode, request.flags);
        let (entry, fh, options) = made?;
        let opened = OpenOut {
            fh,
            open_flags: options.bits(),
            padding: 0,
        };
        Ok([EntryOut::from(entry).as_slice(), opened.as_slice()].concat())
    }
}

fn send(mut reply: Writer, unique: u64, outcome: io::Result<Vec<u8>>) -> io::Result<usize> {
    let (error, body) = match outcome {
        Ok(body) => (0, body),
        Err(error) => (-error.raw_os_error().unwrap_or(libc::EIO), Vec::new()),
    };
    let len = size_of::<OutHeader>() + body.len();
    reply.write_obj(OutHeader {
        len: len.try_into().map_err(io::Error::other)?,
        error,
        unique,
    })?;
    reply.write_all(&body).map(|()| len)
}
