//! Volumes, laid out on the host as the kubelet lays them out.

use std::fs;
use std::path::PathBuf;

use anyhow::Result;
use rustix::mount::{MountFlags, mount};
use squeezy_integration::cri::{Cri, Pod, publish};
use squeezy_integration::host;

use crate::IDLE;

fn in_memory(pod: &Pod, plugin: &str, name: &str) -> Result<PathBuf> {
    let dir = pod.volume(plugin, name)?;
    mount("tmpfs", &dir, "tmpfs", MountFlags::empty(), c"size=8m")?;
    Ok(dir)
}

#[test]
fn host_paths_and_single_files_with_any_name() -> Result<()> {
    let cri = Cri::start()?;
    let pod = cri.pod("pod").run()?;
    let (dir, file) = (pod.path("a b,c:d"), pod.path("e f,g:h"));
    let (read_only, message) = (pod.path("ro"), pod.path("termination"));
    for dir in [&dir, &read_only] {
        fs::create_dir(dir)?;
    }
    let below = read_only.join("m n");
    fs::create_dir(&below)?;
    mount("tmpfs", &below, "tmpfs", MountFlags::empty(), c"")?;
    fs::write(&file, "from the host")?;
    fs::write(&message, "")?;

    let script = "cat '/x y,z:w' >'/i j,k:l/copy'; echo bye >/dev/termination-log; \
                  echo writable >'/ro/m n/f'; \
                  mount -o remount,bind,rw /ro && touch /ro/f '/x y,z:w' 2>&1 | grep -c Read-only";
    let container = (pod
        .container("app", script)
        .add_capabilities(&["SYS_ADMIN"]))
    .mount(&dir, "/i j,k:l")
    .mount_read_only(&file, "/x y,z:w")
    .mount_read_only(&read_only, "/ro")
    .mount(&message, "/dev/termination-log");
    assert_eq!(container.output()?, "2");
    assert_eq!(fs::read_to_string(dir.join("copy"))?, "from the host");
    assert_eq!(fs::read_to_string(message)?, "bye\n");
    assert_eq!(fs::read_to_string(below.join("f"))?, "writable\n");
    assert!(!read_only.join("f").exists());
    Ok(())
}

#[test]
fn the_kubelet_can_read_an_init_containers_env_file_in_any_empty_dir() -> Result<()> {
    let cri = Cri::start()?;
    cri.node.set_config("vm.scratch_disk = 'all'")?;
    let pod = cri.pod("pod").run()?;
    let volumes = [
        in_memory(&pod, "empty-dir", "memory")?,
        pod.volume("empty-dir", "disk")?,
    ];
    for (number, volume) in volumes.iter().enumerate() {
        let run = |name: &str, script: &str| {
            let container = pod.container(&format!("{name}{number}"), script);
            container.mount(volume, "/v").output()
        };
        let on_host = |name| fs::read_to_string(volume.join(name)).ok();
        run(
            "init",
            "mkdir /v/d; echo A=1 | tee /v/d/env >/v/gone; echo text >/v/other",
        )?;
        let seen = ["d/env", "gone", "other"].map(on_host);
        assert_eq!(seen, [Some("A=1\n".into()), Some("A=1\n".into()), None]);

        // A subPath of that file is the guest's, and not the copy.
        let name = volume.file_name().unwrap_or_default().display();
        let part = pod.path(&format!("volume-subpaths/{name}/part/0"));
        crate::on_host(&format!(
            "install -D /dev/null {part:?}; mount --bind {volume:?}/d/env {part:?}"
        ))?;
        let appends = pod.container(&format!("part{number}"), "echo B=2 >>/env");
        appends.mount(&part, "/env").output()?;
        assert_eq!(run("last", "rm /v/gone; cat /v/d/env")?, "A=1\nB=2");
        assert_eq!(
            ["d/env", "gone"].map(on_host),
            [Some("A=1\nB=2\n".into()), None]
        );
    }
    Ok(())
}

#[test]
fn an_annotation_puts_the_empty_dirs_that_it_names_on_disks() -> Result<()> {
    let cri = Cri::start()?;
    let run = |name: &str, wanted: &str| {
        let pod = cri
            .pod(name)
            .annotation("io.containerd.squeezy.scratch-disk", wanted);
        let pod = pod.run()?;
        let mut app = pod.container("app", "awk '$2 ~ /^.v-/ { print $3 }' /proc/mounts | xargs");
        for name in ["a", "b", "c"] {
            app = app.mount(&pod.volume("empty-dir", name)?, &format!("/v-{name}"));
        }
        fs::write(pod.volume("empty-dir", "c")?.join("file"), "")?;
        app.mount(&in_memory(&pod, "empty-dir", "memory")?, "/m")
            .output()
    };
    assert_eq!(run("none", "")?, "virtiofs virtiofs virtiofs");
    assert_eq!(run("one", "b")?, "virtiofs ext4 virtiofs");
    assert_eq!(run("two", "b, a")?, "ext4 ext4 virtiofs");
    let refused = |name, wanted, cause: &str| {
        let error = run(name, wanted).unwrap_err().to_string();
        assert!(
            error.contains("scratch-disk") && error.contains(cause),
            "{error}"
        );
    };
    refused("typo", "a,bb", "no emptyDir that the pod mounts");
    refused(
        "path",
        "../kubernetes.io~empty-dir/a",
        "no emptyDir that the pod mounts",
    );
    refused("memory", "memory", "is in memory");
    refused("filled", "c", "needs an emptyDir that is empty");
    cri.node.set_config("vm.scratch_disk = 'none'")?;
    refused("forbidden", "a", "[vm] scratch_disk");
    Ok(())
}

#[test]
fn the_host_can_remove_a_directory_that_a_pod_has_a_mount_on() -> Result<()> {
    let cri = Cri::start()?;
    let pod = cri.pod("pod").run()?;
    let below = in_memory(&pod, "csi", "below")?;
    let container = pod.container("app", IDLE);
    container.mount(&pod.path("volumes"), "/v").start()?;
    assert!(
        host::exports()
            .iter()
            .any(|line| line.contains("size=8192k"))
    );
    rustix::mount::unmount(&below, rustix::mount::UnmountFlags::DETACH)?;
    Ok(fs::remove_dir(below)?)
}

#[test]
fn empty_dirs_carry_files_and_sockets_between_containers() -> Result<()> {
    let cri = Cri::start()?;
    let pod = cri.pod("pod").run()?;
    let disk = pod.volume("empty-dir", "disk")?;
    let memory = in_memory(&pod, "empty-dir", "memory")?;
    for (name, dir) in [("disk", &disk), ("memory", &memory)] {
        let script = "until [ -S /v/socket ]; do sleep 0.1; done; \
                      cat /v/file; workload 'unix-ask /v/socket'; ! touch /v/x 2>/dev/null";
        let client = pod.container(&format!("{name}-client"), script);
        let client = client.mount_read_only(dir, "/v").start()?;
        let script = "echo text >/v/file; workload 'unix-serve /v/socket'";
        pod.container(name, script).mount(dir, "/v").start()?;
        assert_eq!(client.wait()?.exit_code, 0);
        assert_eq!(client.log()?, "text\nok hello");
    }
    assert_eq!(fs::read_to_string(disk.join("file"))?, "text\n");

    let script = "cp /large /v 2>&1 | grep -o 'No space'; du -sm /v";
    let full = pod.container("fill", script).mount(&memory, "/v");
    assert_eq!(full.output()?, "No space\n8\t/v");
    Ok(())
}

#[test]
fn a_sub_path_is_part_of_its_volume() -> Result<()> {
    let cri = Cri::start()?;
    let pod = cri.pod("pod").run()?;
    let disk = pod.volume("empty-dir", "disk")?;
    let memory = in_memory(&pod, "empty-dir", "memory")?;
    for (name, dir) in [("disk", &disk), ("memory", &memory)] {
        let part = pod.sub_path(dir, "a b/c", "part")?;
        let writer = pod.container(&format!("{name}-part"), "echo text >/v/file");
        writer.mount(&part, "/v").output()?;
        let whole = pod.container(name, "cat '/v/a b/c/file'").mount(dir, "/v");
        assert_eq!(whole.output()?, "text");
    }

    // The kubelet cannot see this link, so it is the guest that must not follow it out.
    let link = pod
        .container("link", "ln -s / /v/link")
        .mount(&memory, "/v");
    link.output()?;
    let part = pod.sub_path(&memory, "link", "list")?;
    let list = pod.container("list", "ls /v").mount(&part, "/v");
    assert_eq!(list.output()?, "a b\nlink");
    Ok(())
}

#[test]
fn updates_to_config_maps_secrets_and_tokens_raise_inotify_events() -> Result<()> {
    let cri = Cri::start()?;
    let pod = cri.pod("pod").run()?;
    let volumes = [
        ("/config", pod.volume("configmap", "config")?),
        ("/secret", in_memory(&pod, "secret", "secret")?),
        ("/token", in_memory(&pod, "projected", "token")?),
    ];
    let mut container = pod.container("app", IDLE);
    for (target, dir) in &volumes {
        publish(dir, 1)?;
        container = container.mount_read_only(dir, target);
    }
    let container = container.start()?;

    for (target, dir) in &volumes {
        let first = format!("cd {target}; cat key; stat -Lc %a key; ! touch key 2>/dev/null");
        assert_eq!(container.sh(&first)?, "value 1\n640");
        let script = format!("workload 'watch {target}' </dev/null; cat {target}/key");
        let mut watcher = container.exec(&script, false)?;
        watcher.expect(1, "ok watching\n")?;
        publish(dir, 2)?;
        let events = watcher.expect(1, "\n")?;
        let expected = "ok create:..v2 create:..data_tmp move:..data delete:..v1\n";
        assert_eq!(events, expected);
        assert_eq!(watcher.expect(1, "\n")?, "value 2\n");
    }
    cri.remove_all_pods()?;
    cri.node.wait_until_empty()?;
    assert_eq!(host::mounts_under(cri.node.path("pod"))?.len(), 2);
    Ok(())
}
