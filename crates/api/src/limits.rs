//! Squeezy's fixed limits. `docs/reference/limits.md` lists them.

use std::fmt;

use squeezy_error::{Error, Result};

/// A limit on a count.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Limit {
    pub most: usize,
    what: &'static str,
}

const fn limit(most: usize, what: &'static str) -> Limit {
    Limit { most, what }
}

pub const PODS: Limit = limit(400, "pods in one VM");
pub const CONTAINERS: Limit = limit(4000, "containers in one VM");
/// Streams and port-forwards together must stay below what the [`squeezy_protocol::mux`] can carry.
pub const STREAMS: Limit = limit(3000, "open streams in one VM");
pub const MOUNTS: Limit = limit(1000, "mounts in one container");
pub const SUBMOUNTS: Limit = limit(10_000, "mounts below one volume");
/// The limit of overlayfs.
pub const LAYERS: Limit = limit(500, "layers in one image");
/// A spec must fit in one of ttrpc's messages, which have up to 4 MiB.
pub const SPEC_BYTES: Limit = limit(3 << 20, "bytes in one OCI spec");

impl Limit {
    pub fn check(self, count: usize) -> Result<()> {
        match count > self.most {
            true => Err(Error::Refused(self.to_string())),
            false => Ok(()),
        }
    }
}

impl fmt::Display for Limit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "the limit is {} {}", self.most, self.what)
    }
}
