//! The calls that the kubelet makes for a resize, a Job and a Knative revision.

use std::collections::HashSet;
use std::net::SocketAddr;
use std::sync::RwLock;

use anyhow::{Result, ensure};
use squeezy_integration::cri::api::{Int64Value, SecurityProfile, security_profile::ProfileType};
use squeezy_integration::cri::{Container, Cri, Pod};
use squeezy_integration::{Size, eventually, http};

#[test]
fn a_container_is_resized_in_place_and_holds_nothing_once_it_has_finished() -> Result<()> {
    let cri = Cri::start()?;
    let pod = cri.pod("job").run()?;
    let job = pod.container("job", "until [ -e /tmp/done ]; do sleep .1; done");
    let job = job.limit(Size::mib(32)).start()?;
    job.set_limit(Size::mib(128))?;
    job.sh("workload 'touch 96'")?;
    assert_eq!(cri.node.container(&job.id)?.limit, Some(Size::mib(128)));
    job.try_sh("touch /tmp/done")?;
    assert_eq!(job.wait()?.exit_code, 0);
    eventually(|| {
        let vm = cri.node.vm()?;
        let only_the_sandbox = vm.containers.len() == 1 && vm.plugged < Size::mib(16);
        ensure!(only_the_sandbox, "{vm:?}");
        Ok(())
    })
}

/// A user's container, and a queue-proxy with its default resources and security context.
fn revision<'a>(pod: &'a Pod) -> Result<(SocketAddr, [Container<'a>; 2])> {
    let serve = "hostname >/tmp/index.html; httpd -p 127.0.0.1:8080 -h /tmp; \
                 trap exit TERM; workload 'touch 32' pause & wait";
    let user = pod.container("user-container", serve);
    let user = user.limit(Size::mib(128)).start()?;
    let proxy = "trap exit TERM; workload 'relay 8012 8080' & wait";
    let proxy = pod.container("queue-proxy", proxy).security(|context| {
        context.readonly_rootfs = true;
        context.no_new_privs = true;
        context.run_as_user = Some(Int64Value { value: 65532 });
        context
            .capabilities
            .get_or_insert_default()
            .drop_capabilities = vec!["ALL".into()];
        context.seccomp = Some(SecurityProfile {
            profile_type: ProfileType::RuntimeDefault.into(),
            ..Default::default()
        });
    });
    let proxy = proxy
        .resources(|resources| resources.cpu_shares = 25)
        .start()?;
    let address = (pod.addresses()?[0], 8012).into();
    user.wait_for_log("ok")?;
    eventually(|| http::get(address, "/"))?;
    Ok((address, [user, proxy]))
}

#[test]
fn knatives_pods_scale_up_and_to_zero_under_load() -> Result<()> {
    let cri = Cri::start()?;
    let pods = ["a", "b", "c", "d"].map(|name| cri.pod(name).run());
    let pods = pods.into_iter().collect::<Result<Vec<_>>>()?;
    // As in Knative's activator, a request waits while no pod is ready, and a pod is drained.
    let ready = RwLock::new(Vec::<SocketAddr>::new());
    let request = |number: usize| {
        let ready = ready.read().unwrap();
        match ready.get(number % ready.len().max(1)) {
            Some(address) => http::get(*address, "/"),
            None => Ok("waiting".into()),
        }
    };
    let load = http::Answers::default();
    let counted = |number| load.count(request(number));
    let answers = http::under_load(counted, || {
        load.wait_for(1)?;
        let mut running = Vec::new();
        for pod in &pods {
            let (address, containers) = revision(pod)?;
            ready.write().unwrap().push(address);
            running.push(containers);
        }
        // The requests go round, so these reach every pod.
        load.wait_for(pods.len())?;
        ensure!(cri.node.vm()?.partitions_resident > Size::mib(4 * 32));
        while let Some(containers) = running.pop() {
            ready.write().unwrap().pop();
            for container in containers {
                container.stop_within(30)?;
                ensure!(container.status()?.exit_code != 137);
            }
        }
        Ok(())
    })?;
    let answers: HashSet<_> = answers.iter().map(String::as_str).collect();
    assert_eq!(answers, ["waiting", "a", "b", "c", "d"].into());
    cri.remove_all_pods()?;
    cri.node.wait_until_empty()
}
