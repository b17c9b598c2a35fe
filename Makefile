# The work is in hack/. Run these as yourself: they use sudo where they need root.
PREFIX ?= /usr/local
KERNEL_TREE ?= ../squeezy-linux
FUZZ_SECONDS ?= 120
export KERNEL_SOURCE CRIU_SOURCE

SANDBOXED = hack/cargo.sh --sandbox
SUITES = kernel runtime memory cri files faults boundary operator packages snapshots

.PHONY: build build-release setup install uninstall package manifests chart-tools demo bench soak fuzz lint check test test-upgrade test-compat \
	test-conformance test-cluster test-host test-kernel-debug test-kernel-off test-clone kernel-import kernel-export
.NOTPARALLEL:

build: setup
	@hack/build.sh

setup:
	@hack/setup.sh

install: build
	@hack/install.sh "$(DESTDIR)$(PREFIX)"

uninstall:
	@hack/install.sh "$(DESTDIR)$(PREFIX)" --undo

package: build
	@hack/package.sh

chart-tools:
	@hack/install-chart-tools.sh

manifests: chart-tools
	@hack/manifests.sh deploy

demo: build
	@$(SANDBOXED) run --bin demo

bench: build
	@hack/build-compat-image.sh
	@hack/build-functions.sh
	@$(SANDBOXED) run --bin bench -- $(ARGS)

soak: build
	@hack/suites.sh $(SUITES) -- --long
	@$(SANDBOXED) run --bin soak -- $(ARGS)

fuzz: setup
	@hack/fuzz.sh $(FUZZ_SECONDS) $(ARGS)

lint: build
	@hack/lint.sh
	@hack/checkpatch.sh

check: setup
	@hack/lint.sh
	@hack/cargo.sh test --quiet --lib --bins

test: chart-tools package check
	@hack/checkpatch.sh
	@hack/suites.sh $(SUITES) -- $(ARGS)

build-release: setup
	@hack/build-release.sh

test-upgrade: build-release
	@$(MAKE) package
	@hack/suites.sh upgrade -- $(ARGS)

test-compat: build
	@hack/build-compat-image.sh
	@hack/build-file-testers.sh
	@hack/build-go-tools.sh twins
	@$(SANDBOXED) test --test compat -- --nocapture --test-threads=1 $(ARGS)

test-conformance: build
	@hack/build-go-tools.sh critest containerd-1.7 containerd-2
	@hack/install-kubernetes.sh
	@$(SANDBOXED) test --test conformance -- --nocapture --test-threads=1 $(ARGS)

test-cluster: chart-tools package
	@hack/build-go-tools.sh containerd-2 nerdctl
	@hack/build-compat-image.sh
	@hack/install-kubernetes.sh
	@$(SANDBOXED) test --test cluster -- $(ARGS)

test-host:
	@hack/test-host.sh --check
	@$(MAKE) package
	@hack/build-host-image.sh
	@hack/install-kubernetes.sh
	@hack/test-host.sh $(ARGS)

test-clone: setup
	@hack/install-clone.sh
	@$(MAKE) build
	@$(SANDBOXED) test --test cloned

test-kernel-debug: build
	@kernel=$$(hack/build-kernel.sh debug) && \
		SQUEEZY_KERNEL=$$kernel $(SANDBOXED) test --test kernel -- --nocapture $(ARGS)
	@SQUEEZY_TEST_CPUS=16 $(SANDBOXED) test --test kernel -- --nocapture $(ARGS)

test-kernel-off: build
	@kernel=$$(hack/build-kernel.sh stock) && \
		SQUEEZY_KERNEL=$$kernel $(SANDBOXED) test --test kernel_off

kernel-import: setup
	@hack/kernel-series.sh import "$(KERNEL_TREE)"

kernel-export:
	@hack/kernel-series.sh export "$(KERNEL_TREE)"
