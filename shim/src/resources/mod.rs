//! A pod's cgroups on the host: what they are charged, and the limits that they set.

pub mod accounting;
pub mod pod_limits;
