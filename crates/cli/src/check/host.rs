//! What a VM needs of the host.

use std::fs::{self, File};
use std::path::Path;

use anyhow::{Context, Result, anyhow, ensure};
use squeezy_config::{HOW_TO_EMULATE, Kvm, VmPlan, VmmKind, criu_program, payer_program};
use squeezy_supervisor::{sleep_disk, vmm};
use squeezy_util::Size;
use tokio::process::Command;

use super::{Finding, output_of};

const SHMEM_SETTING: &str = "/sys/kernel/mm/transparent_hugepage/shmem_enabled";

fn kvm(plan: &VmPlan) -> Result<String> {
    let so = "so VMs are emulated: slow, and no security boundary";
    Kvm::find().map_err(|cause| anyhow!("{cause}, {so}"))?;
    ensure!(!plan.emulated, "[vm] accelerator is emulation, {so}");
    Ok("it is there".into())
}

async fn files(plan: &VmPlan) -> Result<String> {
    for file in [
        &plan.kernel,
        &plan.initrd,
        &payer_program()?,
        &criu_program()?,
    ] {
        File::open(file).with_context(|| format!("open {}", file.display()))?;
    }
    let version = output_of(Command::new(&plan.file_server).arg("--version")).await?;
    let server = version.trim();
    Ok(format!(
        "the guest's kernel, its agent, the payer, CRIU and {server}"
    ))
}

fn huge_tmpfs() -> Result<String> {
    let setting = fs::read_to_string(SHMEM_SETTING).context("the kernel has no huge pages")?;
    ensure!(!setting.contains("[deny]"), "{SHMEM_SETTING} is deny");
    Ok("the kernel allows it".into())
}

/// Cloud Hypervisor keeps partitions in a memfd, which follows the host's setting.
fn huge_memfd() -> Finding {
    let check = || {
        let setting = fs::read_to_string(SHMEM_SETTING).context("the kernel has no huge pages")?;
        ensure!(
            !setting.contains("[never]") && !setting.contains("[deny]"),
            "{SHMEM_SETTING} allows none, so Cloud Hypervisor returns memory about 70 times slower"
        );
        Ok("the kernel gives them on request".into())
    };
    let fix = format!("write advise to {SHMEM_SETTING}, at each boot");
    Finding::of("huge memfd", check(), &fix).optional()
}

fn cgroups(plan: &VmPlan) -> Result<String> {
    let version = plan.cgroup_driver.check()?;
    let driver = format!("{:?}", plan.cgroup_driver).to_lowercase();
    Ok(format!("{version}, with the {driver} driver"))
}

fn tun() -> Result<String> {
    let tun = File::options().read(true).write(true).open("/dev/net/tun");
    tun.context("open /dev/net/tun")?;
    Ok("/dev/net/tun opens".into())
}

/// Tries to make a file for sleep in that directory, and measures the room for it.
pub fn sleep_disk(directory: &Path) -> Finding {
    let room = sleep_disk::create(directory, Size::BLOCK).and_then(sleep_disk::room);
    let directory = directory.display();
    if room == Ok(Size::ZERO) {
        let full = anyhow!("nothing will sleep, since less than a sixth of {directory} is free");
        let fix = "free some space, or set [vm] sleep_directory to one on another disk";
        return Finding::of("sleep disk", Err(full), fix).optional();
    }
    let found = room.map(|room| format!("{directory} has room for {room}"));
    let fix = "make that directory, or set [vm] sleep_directory to one on a local disk";
    Finding::of("sleep disk", found.map_err(Into::into), fix)
}

/// Checks the host. The first plan comes from `[vm]`. With `needs_kvm`, a host with no KVM fails.
pub async fn check(plans: &[VmPlan], needs_kvm: bool) -> Vec<Finding> {
    let plan = &plans[0];
    let has_cloud_hypervisor = (plans.iter()).any(|plan| plan.vmm_kind == VmmKind::CloudHypervisor);
    let for_kvm = "turn on virtualization in the firmware, or nested virtualization in a cloud, \
                   load kvm_intel or kvm_amd, give /dev/kvm the mode 0660 and a group of its own, \
                   and leave [vm] accelerator unset";
    let mut findings = vec![match Kvm::find() {
        Err(cause) if has_cloud_hypervisor => {
            let lack = anyhow!("{cause}, and Cloud Hypervisor cannot emulate");
            Finding::of("KVM", Err(lack), for_kvm)
        }
        Err(cause) if needs_kvm => {
            let fix = format!("{for_kvm}. {HOW_TO_EMULATE}");
            Finding::of("KVM", Err(cause.into()), &fix)
        }
        _ => Finding::of("KVM", kvm(plan), for_kvm).optional(),
    }];
    for plan in plans {
        let (name, vmm) = (plan.vmm_kind.name(), vmm::of(plan.vmm_kind));
        let version = vmm.check(&plan.vmm).await.map_err(Into::into);
        findings.push(Finding::of(name, version, &vmm.advice()));
    }
    let for_files = "install Squeezy again";
    let for_tmpfs = format!(
        "use a kernel with CONFIG_TRANSPARENT_HUGEPAGE, and write never to {SHMEM_SETTING}"
    );
    let for_cgroups = "boot with cgroup_enable=memory, or set [vm] cgroup_driver to suit this host";
    findings.push(Finding::of("files", files(plan).await, for_files));
    findings.push(Finding::of("huge tmpfs", huge_tmpfs(), &for_tmpfs));
    findings.extend(has_cloud_hypervisor.then(huge_memfd));
    findings.push(Finding::of("cgroups", cgroups(plan), for_cgroups));
    findings.push(Finding::of("network", tun(), "modprobe tun"));
    findings
}
