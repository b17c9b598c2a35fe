//! Decodes a request. The library does that for all but locks and `O_TMPFILE`.

use std::io::{self, Write};
use std::sync::Arc;

use virtiofsd::descriptor_utils::{Reader, Writer};
use virtiofsd::fuse::{CreateIn, EntryOut, InHeader, LkIn, LkOut, Opcode, OpenOut, OutHeader};
use virtiofsd::server::Server;
use vm_memory::ByteValued;

use crate::caller::{self, Caller};
use crate::filesystem::Files;
use crate::tree::Tree;

pub struct Requests {
    files: Files,
    library: Server<Files>,
}

impl Requests {
    pub fn new(tree: Arc<Tree>) -> Self {
        let files = Files::new(tree);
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
            Ok(Opcode::TmpFile) => self.make_unnamed(&header, &body.read_obj()?),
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

    fn make_unnamed(&self, header: &InHeader, request: &CreateIn) -> io::Result<Vec<u8>> {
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
