//! The FUSE operations that the virtiofsd crate decodes, implemented on [`Files`].

use std::ffi::CStr;
use std::io;
use std::os::fd::{AsFd, AsRawFd};
use std::time::Duration;

use libc::{IN_ATTRIB, IN_CLOSE_WRITE, IN_MODIFY};
use rustix::fs::{
    self, AtFlags, CWD, FallocateFlags, FileType, Mode, OFlags, RenameFlags, SeekFrom, XattrFlags,
};
use rustix::io::Errno;
use squeezy_util::share::Share;
use virtiofsd::filesystem::{
    Context, Entry, Extensions, FileSystem, FsOptions, GetxattrReply, ListxattrReply, OpenOptions,
    ROOT_ID, SetattrValid, SetxattrFlags, ZeroCopyReader, ZeroCopyWriter,
};
use virtiofsd::fuse::{Attr, SetattrIn};
use virtiofsd::oslib::WritevFlags;
use virtiofsd::passthrough::credentials::drop_effective_cap;
use virtiofsd::read_dir::ReadDir;

use super::{Files, Opened};
use crate::attributes::{self, Status, is_acl};
use crate::caller::{self, Caller, or_as_requester};
use crate::export::{path_of, reopen};
use crate::tree::check_name;

fn count(len: usize) -> io::Result<u32> {
    len.try_into().or(Err(Errno::RANGE.into()))
}

impl FileSystem for Files {
    type Inode = u64;
    type Handle = u64;
    type DirIter = ReadDir<Vec<u8>>;

    fn init(&self, _: FsOptions) -> io::Result<FsOptions> {
        Ok(FsOptions::DO_READDIRPLUS
            | FsOptions::READDIRPLUS_AUTO
            | FsOptions::CACHE_SYMLINKS
            | FsOptions::POSIX_ACL
            | FsOptions::DONT_MASK
            | FsOptions::SETXATTR_EXT
            | FsOptions::ALLOW_IDMAP)
    }

    fn destroy(&self) {
        self.watches.clear();
    }

    fn lookup(&self, _: Context, dir: u64, name: &CStr) -> io::Result<Entry> {
        let stays_missing = self.tree.share == Share::Images && dir != ROOT_ID;
        match self.tree.lookup(dir, name) {
            Err(error) if error.kind() == io::ErrorKind::NotFound && stays_missing => Ok(Entry {
                inode: 0,
                generation: 0,
                attr: Attr::default(),
                attr_timeout: Duration::ZERO,
                entry_timeout: self.tree.timeout(),
            }),
            entry => entry,
        }
    }

    fn forget(&self, _: Context, node: u64, count: u64) {
        self.tree.nodes().forget(node, count);
    }

    fn getattr(&self, _: Context, node: u64, _: Option<u64>) -> io::Result<(Attr, Duration)> {
        let opath = self.tree.readable(node)?;
        let status = Status::of(&opath)?;
        self.tree.nodes().seen(node, &status);
        Ok((status.for_guest(&opath), self.tree.timeout()))
    }

    fn setattr(
        &self,
        context: Context,
        node: u64,
        new: SetattrIn,
        handle: Option<u64>,
        valid: SetattrValid,
    ) -> io::Result<(Attr, Duration)> {
        let size = || match handle {
            Some(handle) => attributes::truncate(&self.handles.get(node, handle)?.file, new.size),
            None => attributes::set_size(&*self.tree.writable(node)?, new.size),
        };
        if valid.contains(SetattrValid::SIZE) {
            (self.watches).changing_node(node, IN_MODIFY | IN_CLOSE_WRITE, size)?;
        }
        if !(valid - SetattrValid::SIZE).is_empty() {
            let set = || attributes::set_metadata(&*self.tree.writable(node)?, &new, valid);
            (self.watches).changing_node(node, IN_ATTRIB | IN_MODIFY, set)?;
        }
        self.getattr(context, node, None)
    }

    fn readlink(&self, _: Context, node: u64) -> io::Result<Vec<u8>> {
        Ok(fs::readlinkat(self.tree.readable(node)?, c"", Vec::new())?.into_bytes())
    }

    fn symlink(
        &self,
        context: Context,
        target: &CStr,
        dir: u64,
        name: &CStr,
        more: Extensions,
    ) -> io::Result<Entry> {
        let caller = Caller::new(context, 0, more);
        self.make(caller, dir, name, |dir| fs::symlinkat(target, dir, name))
    }

    fn mknod(
        &self,
        context: Context,
        dir: u64,
        name: &CStr,
        mode: u32,
        device: u32,
        umask: u32,
        more: Extensions,
    ) -> io::Result<Entry> {
        let (kind, mode) = (FileType::from_raw_mode(mode), Mode::from_raw_mode(mode));
        let make = |dir: &_| fs::mknodat(dir, name, kind, mode, device.into());
        self.make(Caller::new(context, umask, more), dir, name, make)
    }

    fn mkdir(
        &self,
        context: Context,
        dir: u64,
        name: &CStr,
        mode: u32,
        umask: u32,
        more: Extensions,
    ) -> io::Result<Entry> {
        let make = |dir: &_| fs::mkdirat(dir, name, Mode::from_raw_mode(mode));
        self.make(Caller::new(context, umask, more), dir, name, make)
    }

    fn create(
        &self,
        context: Context,
        dir: u64,
        name: &CStr,
        mode: u32,
        _: bool,
        flags: u32,
        umask: u32,
        more: Extensions,
    ) -> io::Result<(Entry, Option<u64>, OpenOptions)> {
        let caller = Caller::new(context, umask, more);
        let (entry, handle, options) = self.make_file(caller, dir, Some(name), mode, flags)?;
        Ok((entry, Some(handle), options))
    }

    fn unlink(&self, _: Context, dir: u64, name: &CStr) -> io::Result<()> {
        self.remove(dir, name, AtFlags::empty())
    }

    fn rmdir(&self, _: Context, dir: u64, name: &CStr) -> io::Result<()> {
        self.remove(dir, name, AtFlags::REMOVEDIR)
    }

    fn rename(
        &self,
        _: Context,
        old_dir: u64,
        old: &CStr,
        new_dir: u64,
        new: &CStr,
        flags: u32,
    ) -> io::Result<()> {
        let (from, to) = self.tree.writable_pair(old_dir, new_dir)?;
        let flags = RenameFlags::from_bits_retain(flags);
        let (old, new) = (check_name(old)?, check_name(new)?);
        self.tree.close_cached(&to, new);
        let rename = || fs::renameat_with(&from, old, &to, new, flags);
        let entries = [(old_dir, &*from, old), (new_dir, &*to, new)];
        (self.watches).changing_entries(&entries, || Ok(or_as_requester(&to, rename)?))?;
        self.tree.renamed(new_dir, &to, new);
        if flags.contains(RenameFlags::EXCHANGE) {
            self.tree.renamed(old_dir, &from, old);
        }
        Ok(())
    }

    fn link(&self, _: Context, node: u64, dir: u64, name: &CStr) -> io::Result<Entry> {
        let (file, parent) = self.tree.writable_pair(node, dir)?;
        let (name, follow) = (check_name(name)?, AtFlags::SYMLINK_FOLLOW);
        let link = || fs::linkat(CWD, path_of(&file), &parent, name, follow);
        let link = || Ok(or_as_requester(&parent, link)?);
        let enter = || (self.watches).changing_entries(&[(dir, &parent, name)], link);
        self.watches.changing_node(node, IN_ATTRIB, enter)?;
        Ok((self.tree).enter(file.clone(), &Status::of(&file)?, Some((dir, name))))
    }

    fn open(&self, context: Context, node: u64, _: bool, flags: u32) -> io::Result<Opened> {
        let open = || self.open_node(node, FileType::RegularFile, flags);
        if flags & OFlags::TRUNC.bits() == 0 {
            return open();
        }
        // The server must clear the setuid bit when a user other than root truncates a file.
        let _as_a_user = (!caller::is_root(&context))
            .then(|| drop_effective_cap("FSETID"))
            .transpose()?;
        self.watches.changing_node(node, IN_MODIFY, open)
    }

    fn read<W: ZeroCopyWriter>(
        &self,
        _: Context,
        node: u64,
        handle: u64,
        mut to: W,
        size: u32,
        offset: u64,
        _: Option<u64>,
        flags: u32,
    ) -> io::Result<usize> {
        let handle = self.handles.get(node, handle)?;
        let file = handle.for_io(OFlags::from_bits_retain(flags))?;
        to.read_from_file_at(file, size as usize, offset, None)
    }

    fn write<R: ZeroCopyReader>(
        &self,
        _: Context,
        node: u64,
        handle: u64,
        mut from: R,
        size: u32,
        offset: u64,
        _: Option<u64>,
        is_writeback: bool,
        _: bool,
        flags: u32,
    ) -> io::Result<usize> {
        let handle = self.handles.get(node, handle)?;
        let (asked, mut how) = (OFlags::from_bits_retain(flags), WritevFlags::empty());
        let appends = !is_writeback && asked.contains(OFlags::APPEND);
        if handle.mode.contains(OFlags::APPEND) && !appends {
            return Err(Errno::PERM.into());
        }
        // Another kernel may have made the file longer than the guest knows.
        how.set(WritevFlags::RWF_APPEND, appends);
        // The guest follows a synchronous write with an fsync, unless the write came from AIO.
        if asked.contains(OFlags::DIRECT) {
            let has = |flag: libc::c_int| flags & flag.unsigned_abs() == flag.unsigned_abs();
            how.set(WritevFlags::RWF_DSYNC, has(libc::O_DSYNC));
            how.set(WritevFlags::RWF_SYNC, has(libc::O_SYNC));
        }
        let file = handle.for_io(asked)?;
        let write = || from.write_to_file_at(file, size as usize, offset, Some(how));
        self.watches.changing_node(node, IN_MODIFY, write)
    }

    fn flush(&self, _: Context, node: u64, handle: u64, _: u64) -> io::Result<()> {
        let copy = self.handles.get(node, handle)?.file.try_clone()?;
        Ok(nix::unistd::close(copy)?)
    }

    fn fsync(&self, _: Context, node: u64, only_data: bool, handle: u64) -> io::Result<()> {
        let handle = self.handles.get(node, handle)?;
        match only_data {
            true => handle.file.sync_data(),
            false => handle.file.sync_all(),
        }
    }

    fn fallocate(
        &self,
        _: Context,
        node: u64,
        handle: u64,
        mode: u32,
        offset: u64,
        len: u64,
    ) -> io::Result<()> {
        let handle = self.handles.get(node, handle)?;
        let mode = FallocateFlags::from_bits_retain(mode);
        let has_no_hole = || {
            let hole = fs::seek(&handle.file, SeekFrom::Hole(offset));
            hole.is_ok_and(|hole| hole >= offset.saturating_add(len))
        };
        let allocate = || match fs::fallocate(&handle.file, mode, offset, len) {
            // A full XFS refuses even allocated ranges, which would fail a store to a mapping.
            Err(Errno::NOSPC | Errno::DQUOT)
                if mode == FallocateFlags::KEEP_SIZE && has_no_hole() =>
            {
                Ok(())
            }
            outcome => Ok(outcome?),
        };
        self.watches.changing_node(node, IN_MODIFY, allocate)
    }

    fn lseek(
        &self,
        _: Context,
        node: u64,
        handle: u64,
        offset: u64,
        whence: u32,
    ) -> io::Result<u64> {
        let target = match whence.cast_signed() {
            libc::SEEK_DATA => SeekFrom::Data(offset),
            libc::SEEK_HOLE => SeekFrom::Hole(offset),
            _ => return Err(Errno::INVAL.into()),
        };
        Ok(fs::seek(&self.handles.get(node, handle)?.file, target)?)
    }

    fn copyfilerange(
        &self,
        _: Context,
        source: u64,
        from: u64,
        mut from_offset: u64,
        target: u64,
        to: u64,
        mut to_offset: u64,
        len: u64,
        _: u64,
    ) -> io::Result<usize> {
        let from = self.handles.get(source, from)?;
        let to = self.handles.get(target, to)?;
        // The reply has 32 bits for the count.
        let len = len.min(1 << 30).try_into().or(Err(Errno::INVAL))?;
        let (from_offset, to_offset) = (Some(&mut from_offset), Some(&mut to_offset));
        let copy = || fs::copy_file_range(&from.file, from_offset, &to.file, to_offset, len);
        (self.watches).changing_node(target, IN_MODIFY, || Ok(copy()?))
    }

    fn release(
        &self,
        _: Context,
        node: u64,
        _: u32,
        handle: u64,
        _: bool,
        _: bool,
        _: Option<u64>,
    ) -> io::Result<()> {
        self.close(node, handle)
    }

    fn opendir(&self, _: Context, node: u64, _: u32) -> io::Result<Opened> {
        self.open_node(node, FileType::Directory, 0)
    }

    fn readdir(
        &self,
        _: Context,
        node: u64,
        handle: u64,
        size: u32,
        offset: u64,
    ) -> io::Result<Self::DirIter> {
        self.handles.get(node, handle)?.list(offset, size as usize)
    }

    fn fsyncdir(
        &self,
        context: Context,
        node: u64,
        only_data: bool,
        handle: u64,
    ) -> io::Result<()> {
        self.fsync(context, node, only_data, handle)
    }

    fn releasedir(&self, _: Context, node: u64, _: u32, handle: u64) -> io::Result<()> {
        self.close(node, handle)
    }

    fn statfs(&self, _: Context, node: u64) -> io::Result<libc::statvfs64> {
        let opath = self.tree.readable(node)?;
        let mut status = std::mem::MaybeUninit::uninit();
        // SAFETY: the call writes only the structure, and fills it if it succeeds.
        unsafe {
            let result = libc::fstatvfs64(opath.as_fd().as_raw_fd(), status.as_mut_ptr());
            nix::errno::Errno::result(result)?;
            Ok(status.assume_init())
        }
    }

    fn syncfs(&self, _: Context, node: u64) -> io::Result<()> {
        // For a superblock that submounts share, the guest sends a device number as the node id.
        let on_device = u32::try_from(node).map(|device| self.tree.nodes().on_device(device));
        let Some(node) = on_device.unwrap_or(Some(node)) else {
            return Ok(());
        };
        let opath = self.tree.readable(node)?;
        match Status::of(&opath)?.kind() {
            FileType::Directory | FileType::RegularFile => {
                Ok(fs::syncfs(reopen(opath, OFlags::RDONLY)?)?)
            }
            _ => Err(Errno::BADF.into()),
        }
    }

    fn setxattr(
        &self,
        _: Context,
        node: u64,
        name: &CStr,
        value: &[u8],
        flags: u32,
        more: SetxattrFlags,
    ) -> io::Result<()> {
        let opath = self.tree.writable(node)?;
        let flags = XattrFlags::from_bits_retain(flags);
        self.watches.changing_node(node, IN_ATTRIB, || {
            or_as_requester(&opath, || fs::setxattr(path_of(&opath), name, value, flags))?;
            if more.contains(SetxattrFlags::SETXATTR_ACL_KILL_SGID)
                && name == c"system.posix_acl_access"
            {
                attributes::set_mode(&opath, Status::of(&opath)?.mode() - Mode::SGID)?;
            }
            Ok(())
        })
    }

    fn getxattr(&self, _: Context, node: u64, name: &CStr, size: u32) -> io::Result<GetxattrReply> {
        let (opath, mut value) = (self.tree.readable(node)?, vec![0; size as usize]);
        let get = || match size {
            0 => fs::getxattr_query(path_of(&opath), name),
            _ => fs::getxattr(path_of(&opath), name, &mut value[..]),
        };
        let len = match or_as_requester(&opath, get) {
            // `ENOTSUP` would fail the guest's permission check, so report that there is no ACL.
            Err(Errno::NOTSUP) if is_acl(name.to_bytes()) => Err(Errno::NODATA),
            len => len,
        }?;
        value.truncate(len);
        Ok(match size {
            0 => GetxattrReply::Count(count(len)?),
            _ => GetxattrReply::Value(value),
        })
    }

    fn listxattr(&self, _: Context, node: u64, size: u32) -> io::Result<ListxattrReply> {
        let (opath, mut names) = (self.tree.readable(node)?, vec![0; size as usize]);
        let len = or_as_requester(&opath, || match size {
            0 => fs::listxattr_query(path_of(&opath)),
            _ => fs::listxattr(path_of(&opath), &mut names[..]),
        })?;
        names.truncate(len);
        Ok(match size {
            0 => ListxattrReply::Count(count(len)?),
            _ => ListxattrReply::Names(names),
        })
    }

    fn removexattr(&self, _: Context, node: u64, name: &CStr) -> io::Result<()> {
        let opath = self.tree.writable(node)?;
        let remove = || fs::removexattr(path_of(&opath), name);
        (self.watches).changing_node(node, IN_ATTRIB, || Ok(or_as_requester(&opath, remove)?))
    }
}
