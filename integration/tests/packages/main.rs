//! What `make package` builds.

mod archives;
mod installer;
