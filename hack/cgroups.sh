# shellcheck shell=bash
# Cgroups of the sandbox's own, so that VMs, runc and the kubelet make none among the machine's.

# Prints the type, options and mount point of each hierarchy.
hierarchies() { findmnt -rn -t cgroup,cgroup2 -o FSTYPE,FS-OPTIONS,TARGET; }

is_v2() { [ -e /sys/fs/cgroup/cgroup.controllers ]; }

# Prints where this process's cgroup is, in the hierarchy with the options $1 that is mounted on $2.
current_cgroup() {
    # On v2, a cgroup that has processes can give its children no controller.
    if is_v2; then echo "$2" && return; fi
    awk -F: -v options=",$1," -v mount="$2" '
        $2 == "" { unified = $3 }
        $2 != "" && index(options, "," $2 ",") { path = $3 }
        END { print mount (path ? path : unified) }' /proc/self/cgroup
}

pass_controllers_down() {
    sed 's/\<\w/+&/g' /sys/fs/cgroup/cgroup.controllers >/sys/fs/cgroup/cgroup.subtree_control
}

# Makes a cgroup in each hierarchy, and lists them in $cgroups.
make_cgroups() {
    local options mount parent file
    cgroups=()
    ! is_v2 || pass_controllers_down
    while read -r _ options mount; do
        parent=$(current_cgroup "$options" "$mount")
        cgroups+=("$(mktemp -d "$parent/squeezy-test.XXXXXX")")
        # runc reads them from within a user namespace.
        chmod 755 "${cgroups[-1]}"
        for file in cpuset.cpus cpuset.mems; do
            is_v2 || [ ! -e "$parent/$file" ] || cat "$parent/$file" >"${cgroups[-1]}/$file"
        done
    done < <(hierarchies)
}

enter_cgroups() {
    local cgroup
    for cgroup in "${cgroups[@]}"; do echo 0 >"$cgroup/cgroup.procs"; done
}

# After an interrupt, their processes take a moment to die.
remove_cgroups() {
    local tries=100
    while ((tries--)) && find "${cgroups[@]}" -name cgroup.procs -exec cat {} + | grep . >/dev/null; do
        sleep 0.1
    done
    find "${cgroups[@]}" -depth -type d -delete
}

# In new mount and cgroup namespaces, shows those cgroups as the roots.
remount_cgroups() {
    local type options mount
    while read -r type options mount; do
        umount "$mount"
        mount -t "$type" -o "${options/,release_agent=*,/,}" "$type" "$mount"
    done <<<"$(hierarchies)"
    if is_v2; then
        mkdir /sys/fs/cgroup/init
        echo 0 >/sys/fs/cgroup/init/cgroup.procs
        pass_controllers_down
    fi
}
