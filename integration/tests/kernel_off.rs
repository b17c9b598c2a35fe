//! The kernel with the series applied and its option off.

use anyhow::{Result, ensure};
use squeezy_integration::{BareVm, BareVmSpec, Node, Reclaim, Size, eventually, kernel_dir};

#[test]
fn it_behaves_as_stock() -> Result<()> {
    let (boot_memory, region) = (Size::mib(512), Size::mib(1024));
    let mut vm = BareVm::boot(&BareVmSpec {
        boot_memory,
        region,
        cpus: 2,
        reclaim: Reclaim::Partitions,
    })?;
    assert!(
        vm.sh("workload bind </dev/null")?
            .contains("Function not implemented")
    );
    vm.sh("test ! -e /proc/mem_partitions")?;

    let boot = vm.counter("/proc/meminfo", "MemTotal:")?;
    assert!(boot << 10 < boot_memory.bytes());
    for size in [region, Size::ZERO] {
        vm.request(size)?;
        eventually(|| {
            let added = Size::new((vm.counter("/proc/meminfo", "MemTotal:")? - boot) << 10);
            ensure!(added == size && vm.plugged()? == size, "{added} was added");
            Ok(())
        })?;
        assert_eq!(
            vm.sh("workload 'touch 300' verify </dev/null | tail -n 1")?,
            "ok"
        );
    }
    Ok(())
}

#[test]
fn the_runtime_says_what_it_lacks() -> Result<()> {
    let node = Node::with_config(&format!("vm.kernel = {:?}", kernel_dir()?.join("vmlinuz")))?;
    let output = node.run("a").sh("true")?;
    assert!(
        output.stderr.contains("has no memory partitions"),
        "{output:?}"
    );
    node.wait_until_gone()
}
