//! Encrypted parts of a disk, by dm-crypt. Each has a random key that only the guest's kernel keeps.

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
use std::path::PathBuf;

use nix::errno::Errno;
use rustix::rand::{GetRandomFlags, getrandom};
use squeezy_protocol::guest::CLEAR_SLEEP_VARIABLE;
use squeezy_util::Size;

const CONTROL: &str = "/dev/mapper/control";
const CREATE: u8 = 3;
const REMOVE: u8 = 4;
const RESUME: u8 = 6;
const LOAD_TABLE: u8 = 9;
/// `DM_SECURE_DATA_FLAG`: the kernel wipes its copy of the request.
const SECURE_DATA: u32 = 1 << 15;
const SECTOR: u64 = 512;
/// Two keys for AES-256.
const KEY_BYTES: usize = 64;

/// `struct dm_ioctl`.
#[repr(C)]
struct Header {
    version: [u32; 3],
    data_size: u32,
    data_start: u32,
    target_count: u32,
    open_count: i32,
    flags: u32,
    event: [u32; 2],
    device: u64,
    name: [u8; 128],
    uuid: [u8; 136],
}

/// `struct dm_target_spec`, and its parameters.
#[repr(C)]
struct Target {
    start: u64,
    sectors: u64,
    status: i32,
    next: u32,
    kind: [u8; 16],
    parameters: [u8; 512],
}

#[repr(C)]
struct Request(Header, Target);

fn c_text<const N: usize>(text: &str) -> [u8; N] {
    let mut bytes = [0; N];
    bytes[..text.len()].copy_from_slice(text.as_bytes());
    bytes
}

/// Makes a call of the device mapper, and returns the number of the device.
fn call(command: u8, name: &str, (kind, size, parameters): (&str, Size, &str)) -> io::Result<u64> {
    let length = |bytes: usize| u32::try_from(bytes).map_err(io::Error::other);
    let header = Header {
        version: [4, 0, 0],
        data_size: length(size_of::<Request>())?,
        data_start: length(size_of::<Header>())?,
        target_count: (command == LOAD_TABLE).into(),
        open_count: 0,
        flags: SECURE_DATA,
        event: [0; 2],
        device: 0,
        name: c_text(name),
        uuid: c_text(""),
    };
    let target = Target {
        start: 0,
        sectors: size.bytes() / SECTOR,
        status: 0,
        next: 0,
        kind: c_text(kind),
        parameters: c_text(parameters),
    };
    let (mut request, control) = (Request(header, target), File::open(CONTROL)?);
    let code = nix::request_code_readwrite!(0xfd, command, size_of::<Header>());
    // SAFETY: the call touches only the `data_size` bytes of the request, which are plain integers.
    Errno::result(unsafe { libc::ioctl(control.as_raw_fd(), code, &raw mut request) })?;
    Ok(request.0.device)
}

/// Maps `size` of `disk` from `start` on, and returns the new device.
pub fn map(disk: &str, start: Size, size: Size) -> io::Result<PathBuf> {
    let (first, mut key) = (start.bytes() / SECTOR, [0u8; KEY_BYTES]);
    // Up to 256 bytes are always filled whole.
    getrandom(&mut key, GetRandomFlags::empty())?;
    let options = "3 allow_discards sector_size:4096 no_write_workqueue";
    let (kind, parameters) = match std::env::var(CLEAR_SLEEP_VARIABLE).as_deref() {
        Ok("true") => ("linear", format!("{disk} {first}")),
        _ => {
            let cipher = format!("aes-xts-plain64 {} 0", hex::encode(key));
            ("crypt", format!("{cipher} {disk} {first} {options}"))
        }
    };
    let (name, no_table) = (format!("sleep-{first}"), ("", Size::ZERO, ""));
    // An earlier attempt may have left the device. If that stays, the next call fails.
    let _ = call(REMOVE, &name, no_table);
    call(CREATE, &name, no_table)?;
    call(LOAD_TABLE, &name, (kind, size, &parameters))?;
    let device = call(RESUME, &name, no_table)?;
    Ok(format!("/dev/dm-{}", rustix::fs::minor(device)).into())
}
