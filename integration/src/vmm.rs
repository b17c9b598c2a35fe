//! The VMM under test. It is QEMU, unless `make test-host` has been given another.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use anyhow::{Context, Result};
pub use squeezy_config::VmmKind;

const VARIABLE: &str = "SQUEEZY_TEST_VMM";

pub fn kind() -> VmmKind {
    match std::env::var(VARIABLE).as_deref() {
        Ok("cloud-hypervisor") => VmmKind::CloudHypervisor,
        _ => VmmKind::Qemu,
    }
}

/// The text of a config, changed to choose that VMM and to emulate on a host without KVM, unless it
/// says otherwise. One that is no TOML stays as it is.
pub fn chosen_in(config: &str) -> Result<String> {
    let Ok(mut table) = config.parse::<toml::Table>() else {
        return Ok(config.into());
    };
    let vm = table.entry("vm").or_insert(toml::Table::new().into());
    let vm = vm.as_table_mut().context("vm is no table")?;
    vm.entry("accelerator").or_insert("auto".into());
    if kind() != VmmKind::default() {
        vm.entry("vmm").or_insert(toml::Value::try_from(kind())?);
    }
    Ok(table.to_string())
}

/// An edit for [`wrapped`] that adds to the end of the guest kernel's command line.
pub fn adding_kernel_arguments(arguments: &str) -> String {
    format!("[[ $word != console=* ]] || word+=' {arguments}'")
}

/// Writes a program that has a line of bash edit each `$word` of the VMM's command line, and returns
/// the lines of a config that uses it.
pub fn wrapped(edit: &str) -> Result<String> {
    // The VMM's user cannot enter the node's directory.
    let (wrapper, program) = ("/run/vmm-with-arguments", kind().default_program());
    let script = format!(
        "#!/bin/bash
         for word; do
             {edit}
             words+=(\"$word\")
         done
         exec {program:?} \"${{words[@]}}\""
    );
    fs::write(wrapper, script)?;
    fs::set_permissions(wrapper, fs::Permissions::from_mode(0o755))?;
    Ok(format!(
        "vm.qemu = {wrapper:?}\nvm.cloud_hypervisor = {wrapper:?}\n"
    ))
}
