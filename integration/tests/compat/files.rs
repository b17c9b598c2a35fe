//! pjdfstest and fsx, on the root, an emptyDir and a volume, with each setting of `scratch_disk`.

use std::collections::BTreeMap;
use std::fs;
use std::os::unix::fs::PermissionsExt;

use anyhow::{Result, ensure};
use squeezy_integration::cri::{Cri, Pod, api};
use squeezy_integration::image::Image;
use squeezy_integration::{built, eventually};

use crate::{DEBIAN, TIMEOUT, listed};

const PLACES: [(&str, &str); 3] = [
    ("root", "/srv"),
    ("emptyDir", "/empty"),
    ("volume", "/volume"),
];

const PJDFSTEST: &str = "
    features = { posix_fallocate = {}, rename_ctime = {}, utime_now = {}, utimensat = {} }
    settings = { naptime = 0.03, allow_remount = false, expected_failures = [] }
    dummy_auth.entries = [['nobody', 'nogroup'], ['daemon', 'daemon']]";

/// Every operation that it has.
const FSX: &str = "
    flen = 4194304
    nomsyncafterwrite = true
    [weights]
    close_open = 1
    invalidate = 1
    truncate = 1
    fsync = 1
    fdatasync = 1
    posix_fallocate = 1
    punch_hole = 1
    sendfile = 1
    posix_fadvise = 1
    copy_file_range = 1";

/// Runs a script in a container of its own, and returns its log.
fn run(pod: &Pod, name: &str, script: &str) -> Result<String> {
    let (empty, volume) = (
        pod.volume("empty-dir", "empty")?,
        pod.volume("csi", "volume")?,
    );
    fs::set_permissions(&empty, fs::Permissions::from_mode(0o777))?;
    let container = pod
        .container(name, script)
        .mount(&empty, "/empty")
        .mount(&volume, "/volume");
    let container = container.edit(|config| {
        config
            .image
            .get_or_insert_with(api::ImageSpec::default)
            .image = DEBIAN.into();
    });
    let container = container.start()?;
    container.wait_within(TIMEOUT)?;
    container.log()
}

/// For each case, as `PLACE:CASE`, whether it passed.
fn outcomes(pod: &Pod) -> Result<BTreeMap<String, bool>> {
    let mut outcomes = BTreeMap::new();
    for (place, dir) in PLACES {
        let script = format!("pjdfstest -c /etc/pjdfstest.toml -p {dir} -s /dev/shm");
        let log = run(pod, &format!("pjdfstest-{place}"), &script)?;
        ensure!(log.contains("Summary:"), "pjdfstest did not finish: {log}");
        let mut lines = log.lines().peekable();
        while let Some(line) = lines.next() {
            if let [case, outcome @ ("ok" | "FAILED")] =
                line.split_whitespace().collect::<Vec<_>>()[..]
            {
                if outcome != "ok" {
                    println!("{place}:{case}: {}", lines.peek().unwrap_or(&"").trim());
                }
                outcomes.insert(format!("{place}:{case}"), outcome == "ok");
            }
        }
        let script =
            format!("fsx -f /etc/fsx.toml -S 1 -N 10000 -P /dev/shm {dir}/fsx && echo passed");
        let log = run(pod, &format!("fsx-{place}"), &script)?;
        if !log.ends_with("passed") {
            println!("{place}:fsx: {log}");
        }
        outcomes.insert(format!("{place}:fsx"), log.ends_with("passed"));
    }
    Ok(outcomes)
}

#[test]
fn what_passes_on_runc_passes_wherever_the_files_are() -> Result<()> {
    let cri = Cri::start()?;
    let tester = |name| Ok::<_, anyhow::Error>(fs::read(built(&format!("file-testers/{name}"))?)?);
    let image = (Image::debian()?.file("usr/bin/pjdfstest", 0o755, tester("pjdfstest")?))
        .file("usr/bin/fsx", 0o755, tester("fsx")?)
        .file("etc/pjdfstest.toml", 0o644, PJDFSTEST)
        .file("etc/fsx.toml", 0o644, FSX);
    cri.node.import(&image, "k8s.io")?;
    let runc = cri.pod("runc").on("runc").run()?;
    eventually(|| run(&runc, "has-the-image", "true"))?;
    let mut passed = outcomes(&runc)?;
    let cases = passed.len();
    passed.retain(|_, passed| *passed);
    ensure!(
        passed.len() > cases / 2 && passed.contains_key("root:fsx"),
        "runc passes {passed:?}"
    );

    let mut differences = Vec::new();
    for disks in ["none", "roots", "all"] {
        cri.node
            .set_config(&format!("vm.scratch_disk = '{disks}'"))?;
        let ours = outcomes(&cri.pod(disks).run()?)?;
        let failed = Vec::from_iter(passed.keys().filter(|case| ours.get(*case) != Some(&true)));
        let (theirs, ours) = (passed.len(), passed.len() - failed.len());
        println!(
            "scratch_disk = {disks}: of {cases} cases, runc passes {theirs} and Squeezy {ours} of those"
        );
        differences.extend(failed.into_iter().map(|case| format!("{disks}:{case}")));
    }
    listed::require(&differences)
}
