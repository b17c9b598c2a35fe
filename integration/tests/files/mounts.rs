//! The host's mounts below a volume.

use anyhow::{Result, ensure};
use rustix::mount::MountFlags;
use squeezy_integration::cri::{Cri, api};
use squeezy_integration::{Node, built, eventually, host, on_host};

use crate::{IDLE, dir};

#[test]
fn host_to_container_follows_the_host_and_a_private_mount_beside_it_does_not() -> Result<()> {
    let cri = Cri::start()?;
    for handler in ["runc", "squeezy"] {
        let pod = cri.pod(handler).on(handler).run()?;
        let dir = dir(&cri.node, &format!("{handler}-volume"))?;
        let on_host = |script: &str| on_host(&format!("cd {dir:?}; {script}"));
        on_host("mount -t tmpfs none \"$PWD\"; mount --make-shared \"$PWD\"")?;
        let mount = |name: &str| {
            on_host(&format!(
                "mkdir -p '{name}'; mount -t tmpfs none '{name}'; echo '{name}' >'{name}/f'"
            ))
        };
        mount("old")?;
        let container = pod
            .container("app", IDLE)
            .mount(&dir, "/private")
            .mount(&dir, "/follows");
        let container = container.edit(|config| {
            config.mounts[1].set_propagation(api::MountPropagation::PropagationHostToContainer);
        });
        let container = container.start()?;
        let sees = |expected: &str| {
            eventually(|| {
                let seen = container.sh("for v in /private /follows; do echo $(find $v -name f | sort | while read -r f; do cat \"$f\"; done); done")?;
                ensure!(seen == expected, "{handler}: {seen:?}");
                Ok(())
            })
        };
        sees("old\nold")?;
        mount("a new")?;
        mount("a new/inner")?;
        sees("old\na new a new/inner old")?;
        container.sh("echo written >'/follows/a new/f'")?;
        assert_eq!(on_host("cat 'a new/f'")?, "written");

        // What the guest has cached does not make the mounts busy.
        on_host("umount 'a new/inner' 'a new' old")?;
        sees("old")?;
        container.sh("touch /follows/old/under")?;
        mount("old")?;
        on_host("echo again >old/f")?;
        sees("old\nagain")?;
        on_host("mount -t tmpfs none \"$PWD\"; echo over >\"$PWD/f\"")?;
        sees("old\nover")?;
    }
    cri.remove_all_pods()?;
    cri.node.wait_until_empty()
}

#[test]
fn a_device_is_free_once_the_host_has_unmounted_it() -> Result<()> {
    let node = Node::start()?;
    let (dir, image) = (dir(&node, "v")?, node.path("image"));
    node.run("a")
        .mount(&dir, "/v", "rbind:rslave")
        .detach(&[])?;
    let exports = host::exports().len();
    on_host(&format!(
        "mkfs.ext4 -q {image:?} 16M; mount --mkdir -o loop {image:?} {dir:?}/m"
    ))?;
    eventually(|| node.exec("a", "test -d /v/m/lost+found")?.success())?;
    node.exec("a", "echo data >/v/m/f; cat /v/m/f")?.success()?;
    on_host(&format!("umount {dir:?}/m"))?;
    eventually(|| {
        ensure!(on_host(&format!("losetup --associated {image:?}"))?.is_empty());
        ensure!(host::exports().len() == exports);
        Ok(())
    })
}

#[test]
fn mounts_below_a_volume_are_as_on_runc() -> Result<()> {
    let node = Node::start()?;
    let dir = dir(&node, "v")?;
    let _socket = std::os::unix::net::UnixListener::bind(node.path("socket"))?;
    on_host(&format!(
        "cd {dir:?}; mkdir -p ro covered/hidden; touch file socket; echo secret >masked; echo other >../other
         mount --bind ro ro; mount -o remount,bind,ro ro; mount --bind ../other file
         mount --bind ../socket socket; mount --bind /dev/null masked
         mount -t tmpfs none covered/hidden; mount -t tmpfs none covered; touch covered/top"
    ))?;
    let script = "cat /v/file /v/masked; ls /v/covered /plain/covered | xargs; touch /v/new
                  touch /v/ro/f 2>&1 | grep -c Read-only; touch /rro/covered/f 2>&1 | grep -c Read-only";
    for on_runc in [true, false] {
        let run = node.run("a").on_runc(on_runc).mount(&dir, "/v", "rbind:rw");
        let run = run
            .mount(&dir, "/plain", "bind:ro")
            .mount(&dir, "/rro", "rbind:rro");
        let expected = "other\n/plain/covered: hidden /v/covered: top\n1\n1";
        assert_eq!(run.sh(script)?.success()?, expected);
        std::fs::remove_file(dir.join("new"))?;
    }
    node.logged(&["mount left out", "masked"])?;

    // It is the host that guards what the mounts hide.
    let run = node.run("a").auditable().mount(&dir, "/v", "rbind:rw");
    let output = run.sh("umount /v/ro /v/file && { touch /v/ro/f; rm /v/file; }")?;
    assert!(
        output.stderr.contains("Read-only") && output.stderr.contains("busy"),
        "{output:?}"
    );
    Ok(())
}

#[test]
fn what_the_hosts_mount_forbids_is_forbidden() -> Result<()> {
    let node = Node::start()?;
    let dir = dir(&node, "v")?;
    let workload = built("guest/squeezy-workload")?;
    on_host(&format!(
        "mount -t tmpfs none {dir:?}; mount --make-shared {dir:?}"
    ))?;
    let mount = |option: &str, name: &str| {
        on_host(&format!(
            "mount --mkdir -t tmpfs -o {option} none {dir:?}/{name}; cd {dir:?}/{name}
             install -m 4755 {workload:?} w; mknod -m 666 null c 1 3; ln -s null link"
        ))
    };
    // It prints the program's user, and whether the device and the link open.
    let probe = |top: &str| {
        format!(
            "su user -c 'cd {top}; exec 2>&- </dev/null
                 echo $(./w euid | cut -d: -f2) $(cat null && echo null) $(cat link && echo link)'"
        )
    };
    for (option, expected) in [
        ("rw", "0 null link"),
        ("noexec", "null link"),
        ("nosuid", "1000 null link"),
        ("nodev", "0"),
        ("nosymfollow", "0 null"),
    ] {
        mount(option, option)?;
        let run = node.run(option).flags(&["--allow-new-privs"]);
        let run = run.mount(dir.join(option), "/top", "rbind:rw");
        let run = run.mount(dir.join(option), "/ro", "rbind:ro");
        run.mount(&dir, "/v", "rbind:rslave").detach(&[])?;
        mount(option, &format!("late-{option}"))?;
        eventually(|| {
            node.exec(option, &format!("test -e /v/late-{option}/w"))?
                .success()
        })?;
        for top in [
            "/top",
            "/ro",
            &format!("/v/{option}"),
            &format!("/v/late-{option}"),
        ] {
            assert_eq!(
                node.exec(option, &probe(top))?.success()?,
                expected,
                "{option} {top}"
            );
        }
    }
    Ok(())
}

#[test]
fn a_volume_may_have_more_mounts_below_it_than_a_spec_may_have() -> Result<()> {
    let node = Node::start()?;
    let dir = dir(&node, "v")?;
    for number in 0..1100 {
        let place = dir.join(number.to_string());
        std::fs::create_dir(&place)?;
        rustix::mount::mount("none", &place, "tmpfs", MountFlags::empty(), c"")?;
        std::fs::write(place.join("f"), "")?;
    }
    let run = node.run("a").mount(&dir, "/v", "rbind:rw");
    assert_eq!(run.sh("ls /v/*/f | wc -l")?.success()?, "1100");
    node.wait_until_empty()
}
