//! Every pod and container in the VM.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use parking_lot::{Mutex, MutexGuard};
use squeezy_error::{Context, Error, Result, blocking};
use squeezy_logging::log_failure;
use squeezy_protocol::agent::{self, AddPodRequest, CreateRequest};

use super::Pod;
use super::container::Container;
use crate::memory::partition::{self, Partition};
use crate::memory::sleep::Sleeper;
use crate::sys::cgroup::Cgroup;
use crate::sys::sysctls;

#[derive(Default)]
pub struct Registry(Mutex<Maps>);

#[derive(Default)]
struct Maps {
    pods: HashMap<u64, Arc<Pod>>,
    containers: HashMap<u64, Arc<Container>>,
    /// The pod of each container that is being made.
    creating: HashMap<u64, Arc<Pod>>,
    /// The partitions of removed pods and containers, until their last blocks are unplugged.
    lingering: Vec<Arc<Partition>>,
    /// How many bytes were unplugged in all by the partitions that have left `lingering`.
    unplugged: u64,
    /// How many bytes all partitions had unplugged when the supervisor last asked.
    reported: u64,
}

impl Maps {
    fn linger(&mut self, partition: &Arc<Partition>) {
        self.lingering.push(partition.clone());
        self.drop_drained();
    }

    fn drop_drained(&mut self) {
        self.lingering.retain(|partition| match partition.stat() {
            Ok(stat) if stat.is_idle() => {
                self.unplugged += stat.unplugged;
                false
            }
            stat => stat.is_ok(),
        });
    }
}

impl Registry {
    fn maps(&self) -> MutexGuard<'_, Maps> {
        self.0.lock()
    }

    pub fn pod(&self, number: u64) -> Result<Arc<Pod>> {
        let pod = self.maps().pods.get(&number).cloned();
        pod.ok_or_else(|| Error::NotFound(format!("no pod {number}")))
    }

    pub fn has_pods(&self) -> bool {
        !self.maps().pods.is_empty()
    }

    pub fn container(&self, number: u64) -> Result<Arc<Container>> {
        let container = self.maps().containers.get(&number).cloned();
        container.ok_or_else(|| Error::NotFound(format!("no container {number}")))
    }

    pub async fn add_pod(&self, request: AddPodRequest) -> Result<()> {
        let pod = blocking(move || {
            sysctls::follow_node(&request);
            Pod::new(request.pod, request.name)
        });
        let pod = pod.await?;
        self.maps().pods.insert(pod.number, Arc::new(pod));
        Ok(())
    }

    pub async fn create(&self, request: CreateRequest) -> Result<agent::Spawned> {
        let (pod, number) = (self.pod(request.pod)?, request.container);
        self.maps().creating.insert(number, pod.clone());
        let created = self.create_in(&pod, request).await;
        self.maps().creating.remove(&number);
        if created.is_err() {
            pod.plugs.remove(number);
            log_failure(&pod.log, self.remove_registered(number).await);
        }
        created
    }

    async fn create_in(&self, pod: &Pod, request: CreateRequest) -> Result<agent::Spawned> {
        let (mut state, number) = (pod.lock().await?, request.container);
        for tmpfs in &request.tmpfs {
            pod.mount_tmpfs(&mut state, tmpfs).await?;
        }
        let register = |container| drop(self.maps().containers.insert(number, container));
        let container = Container::create(pod, request, register).await?;
        for (_, other) in self.maps().containers.iter().filter(|(n, _)| **n != number) {
            if other.pod == container.pod && !other.is_pause {
                container.meet(other);
                other.meet(&container);
            }
        }
        let first = container.process(0)?;
        let spawned = first.spawned();
        // In a shared PID namespace, the first process's exit does not kill the others.
        tokio::spawn(async move {
            first.wait().await;
            log_failure(&container.log, container.cgroup.empty().await);
        });
        Ok(spawned)
    }

    /// Removes a container. It succeeds if there is no such container.
    pub async fn remove_container(&self, number: u64) -> Result<()> {
        // The host may have given up on a slow Create that is still running, so wait for it.
        let creating = self.maps().creating.get(&number).cloned();
        if let Some(pod) = creating {
            drop(pod.lock().await);
        }
        self.remove_registered(number).await
    }

    /// A container stays registered until it is fully removed, so that a failure can be retried.
    async fn remove_registered(&self, number: u64) -> Result<()> {
        let Ok(container) = self.container(number) else {
            return Ok(());
        };
        container.remove().await?;
        if let Ok(pod) = self.pod(container.pod) {
            pod.plugs.remove(number);
        }
        let mut maps = self.maps();
        if maps.containers.remove(&number).is_some() && !container.is_pause {
            maps.linger(&container.partition);
        }
        Ok(())
    }

    /// Removes a pod and its containers. It can be retried, and succeeds if there is no such pod.
    pub async fn remove_pod(&self, number: u64) -> Result<()> {
        let Ok(pod) = self.pod(number) else {
            return Ok(());
        };
        let mut state = pod.close().await?;
        let members: Vec<u64> = (self.maps().containers.iter())
            .filter(|(_, container)| container.pod == number)
            .map(|(member, _)| *member)
            .collect();
        let removals = members
            .into_iter()
            .map(|member| self.remove_registered(member));
        let removed = futures::future::join_all(removals).await;
        removed.into_iter().collect::<Result<()>>()?;
        pod.remove(&mut state).await?;
        let mut maps = self.maps();
        if maps.pods.remove(&number).is_some() {
            maps.linger(&pod.partition);
        }
        Ok(())
    }

    /// The cgroup of every pod and container, with its number.
    pub fn cgroups(&self) -> Vec<(u64, Cgroup)> {
        let maps = self.maps();
        let pods = maps.pods.keys().map(|pod| (*pod, Cgroup::of_pod(*pod)));
        let containers = maps.containers.iter().map(|(n, c)| (*n, c.cgroup.clone()));
        pods.chain(containers).collect()
    }

    fn running(&self) -> Vec<(u64, Arc<Container>)> {
        let maps = self.maps();
        let running = (maps.containers.iter())
            .filter(|(_, container)| container.process(0).is_ok_and(|first| !first.has_exited()));
        running.map(|(number, c)| (*number, c.clone())).collect()
    }

    /// The size of each running replica's snapshot, by the container's number.
    pub fn replicas(&self) -> HashMap<u64, u64> {
        let size = |(n, c): (u64, Arc<Container>)| Some((n, c.snapshot_size.get()?.bytes()));
        self.running().into_iter().filter_map(size).collect()
    }

    /// The running containers that may sleep.
    pub fn sleepers(&self) -> Vec<Arc<Sleeper>> {
        let running = self.running().into_iter();
        running.filter_map(|(_, c)| c.sleeper.clone()).collect()
    }

    /// A pod's running containers that may sleep, and then the pod itself.
    pub fn sleepers_of(&self, pod: &Pod) -> Vec<Arc<Sleeper>> {
        let members = (self.running().into_iter()).filter(|(_, c)| c.pod == pod.number);
        let sleepers = members.filter_map(|(_, c)| c.sleeper.clone());
        sleepers.chain([pod.sleeper.clone()]).collect()
    }

    /// The pods whose own partitions may sleep.
    pub fn sleeping_pods(&self) -> Vec<Arc<Sleeper>> {
        let maps = self.maps();
        let pods = (maps.pods.values()).filter(|pod| !pod.stays_awake.load(Ordering::Relaxed));
        pods.map(|pod| pod.sleeper.clone()).collect()
    }

    /// Reads every partition.
    pub fn usage(&self) -> Result<agent::UsageResponse> {
        let mut maps = self.maps();
        maps.drop_drained();
        let pods = maps.pods.iter().map(|(n, pod)| (*n, 0, &pod.partition));
        let containers = maps.containers.iter().filter(|(_, c)| !c.is_pause);
        let containers = containers.map(|(n, c)| (c.pod, *n, &c.partition));
        let lingering = maps.lingering.iter().map(|partition| (0, 0, partition));
        let partitions: Vec<agent::Partition> = (pods.chain(containers).chain(lingering))
            .map(|(pod, container, partition)| {
                let stat = partition.stat().context("read a partition")?;
                Ok(stat.report(pod, container))
            })
            .collect::<Result<_>>()?;
        let [common_cache, lent] = partition::built_in().context("read a partition")?;
        let unplugged = maps.unplugged + partitions.iter().map(|p| p.unplugged).sum::<u64>();
        Ok(agent::UsageResponse {
            unplugged: unplugged.saturating_sub(std::mem::replace(&mut maps.reported, unplugged)),
            partitions,
            common_cache,
            lent,
            ..Default::default()
        })
    }
}
