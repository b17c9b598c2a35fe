//! The headline rows, each beside runc.

use anyhow::Result;

use crate::report::Report;
use crate::{idle, io, pods, reclaim, start, wake_ups};

pub fn run(report: &mut Report) -> Result<()> {
    reclaim::beside_runc(report)?;
    start::run(report)?;
    pods::beside_runc(report)?;
    wake_ups::run(report)?;
    idle::run(report, 1)?;
    io::run(report)
}
