# The work is in hack/. Run these as yourself: they use sudo where they need root.
PREFIX ?= /usr/local
KERNEL_TREE ?= ../squeezy-linux
export KERNEL_SOURCE

SANDBOXED = hack/cargo.sh --sandbox
INTEGRATION = --locked --package squeezy-integration

.PHONY: build setup install uninstall package demo bench soak lint test test-compat test-conformance test-cluster \
	test-kernel-debug test-kernel-off test-clone kernel-import kernel-export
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

demo: build
	@$(SANDBOXED) run $(INTEGRATION) --bin demo

bench: build
	@$(SANDBOXED) run $(INTEGRATION) --bin bench -- $(ARGS)

soak: build
	@$(SANDBOXED) run $(INTEGRATION) --bin soak -- $(ARGS)

lint: build
	@hack/lint.sh

test: lint package
	@hack/cargo.sh test --locked --workspace --exclude squeezy-integration
	@$(SANDBOXED) test $(INTEGRATION) --test kernel --test runtime --test cri \
		--test faults --test boundary --test operator --test packages --bin bench -- $(ARGS)

test-compat: build
	@hack/build-compat-image.sh
	@$(SANDBOXED) test $(INTEGRATION) --test compat -- --nocapture --test-threads=1 $(ARGS)

test-conformance: build
	@hack/build-go-tools.sh critest containerd-1.7 containerd-2
	@$(SANDBOXED) test $(INTEGRATION) --test conformance -- --nocapture --test-threads=1 $(ARGS)

test-cluster: package
	@hack/build-go-tools.sh containerd-2 nerdctl kubernetes
	@$(SANDBOXED) test $(INTEGRATION) --test cluster -- $(ARGS)

test-clone: setup
	@hack/install-clone.sh
	@$(MAKE) build
	@$(SANDBOXED) test $(INTEGRATION) --test cloned

test-kernel-debug: build
	@kernel=$$(hack/build-kernel.sh debug) && \
		SQUEEZY_KERNEL=$$kernel $(SANDBOXED) test $(INTEGRATION) --test kernel -- --nocapture

test-kernel-off: build
	@kernel=$$(hack/build-kernel.sh stock) && \
		SQUEEZY_KERNEL=$$kernel $(SANDBOXED) test $(INTEGRATION) --test kernel_off

kernel-import: setup
	@hack/kernel-series.sh import "$(KERNEL_TREE)"

kernel-export:
	@hack/kernel-series.sh export "$(KERNEL_TREE)"
