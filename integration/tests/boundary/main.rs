//! What the guest, or a pod's author, can and cannot do to the host.

mod cgroups;
mod files;
mod hostile;
mod limits;
mod processes;
