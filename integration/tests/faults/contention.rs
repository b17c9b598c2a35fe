//! No pod holds up its VM, and no VM its node.

use anyhow::Result;
use squeezy_integration::contention::{Scene, pod, vm};

#[test]
fn a_process_that_moves_between_cpusets_as_it_grows() -> Result<()> {
    Scene::with(pod::move_between_cpusets)
}

#[test]
fn execs_that_leave_silent_children() -> Result<()> {
    Scene::with(pod::leave_children)
}

#[test]
fn a_terminal_that_leaves_a_job() -> Result<()> {
    Scene::with(pod::leave_a_job)
}

#[test]
fn port_forwards_that_nobody_accepts() -> Result<()> {
    Scene::with(pod::flood_port_forwards)
}

#[test]
fn writes_that_wait_on_a_frozen_volume() -> Result<()> {
    Scene::with(pod::write_while_frozen)
}

#[test]
fn takeovers_that_fail() -> Result<()> {
    Scene::with(vm::fail_takeovers)
}

#[test]
fn stats_while_a_vmm_is_stopped() -> Result<()> {
    Scene::with(vm::stop_the_vmm)
}

#[test]
fn a_stopped_supervisor_whose_queue_is_full() -> Result<()> {
    Scene::with(vm::stop_the_supervisor)
}

#[test]
fn a_splice_that_keeps_the_lock_of_a_pipe() -> Result<()> {
    Scene::with(pod::hold_pipes)
}
