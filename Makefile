PYTHON ?= python3
VENV ?= .venv
# Each framework has an environment of its own in this folder.
ENVS ?= .
BIN := $(VENV)/bin
# uv is quicker, but only pip reads pip.conf, where a mirror may be set.
install_in = $(BIN)/uv pip install --python $(1)/bin/python --compile-bytecode $(2) || $(1)/bin/pip install $(2)
install = $(call install_in,$(VENV),-c constraints.txt -e '$(1)')

# Most of the tests' time is compilation. The other targets compile as users do.
QUICK_COMPILE := --xla_backend_optimization_level=1 --xla_cpu_use_fusion_emitters=false

LEROBOT := lerobot[dataset,feetech,hardware]==0.6.1
ROS_PACKAGES := rclpy rmw-fastrtps-cpp diagnostic-msgs sensor-msgs std-msgs std-srvs

.PHONY: demo test test-slow test-all test-newest test-gymnasium test-lerobot test-ros2 bench-ros2 lint docs wheel

demo: $(VENV)/.core
	$(BIN)/mfcbf demo

test: $(VENV)/.dev
	XLA_FLAGS='$(QUICK_COMPILE)' $(BIN)/pytest -n 2 --dist loadfile -m 'not slow'

test-slow: $(VENV)/.dev
	$(BIN)/pytest -n 2 --dist loadfile -m slow

test-newest: $(VENV)/.dev
	UV=$(abspath $(BIN)/uv) bash .ci/check-newest

test-all: $(VENV)/.dev
	$(BIN)/pytest -n 2 --dist loadfile

test-gymnasium: $(ENVS)/.venv-gymnasium/.ready
	$(ENVS)/.venv-gymnasium/bin/pytest tests/integrations/test_gymnasium.py

test-lerobot: $(ENVS)/.venv-lerobot/.ready
	$(ENVS)/.venv-lerobot/bin/python -m pytest -rP tests/integrations/so101

test-ros2: $(ENVS)/.venv-ros/.ready
	.ci/loopback-only $(ENVS)/.venv-ros/bin/python -m pytest tests/integrations/test_ros2.py

bench-ros2: $(ENVS)/.venv-ros/.ready
	.ci/loopback-only $(ENVS)/.venv-ros/bin/python -m mfcbf_jax.experiments.benchmarks.ros_node

lint: $(VENV)/.dev
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/lint-imports --no-cache --no-logo
	$(BIN)/mypy mfcbf_jax experiments

docs: $(VENV)/.dev
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --strict

wheel: $(VENV)/.dev
	UV=$(abspath $(BIN)/uv) PYTHON=$(PYTHON) bash .ci/check-wheel

$(BIN)/uv:
	@$(PYTHON) -c 'import sys; sys.exit("Python 3.11 or newer is needed: make PYTHON=python3.11" if sys.version_info < (3, 11) else 0)'
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --disable-pip-version-check uv

$(VENV)/.core: pyproject.toml constraints.txt | $(BIN)/uv
	$(call install,.)
	touch $@

$(VENV)/.dev: pyproject.toml constraints.txt | $(BIN)/uv
	$(call install,.[dev])
	touch $@ $(VENV)/.core

# panda-gym asks for NumPy 1, and works with 2.
$(ENVS)/.venv-gymnasium/.ready: pyproject.toml constraints.txt | $(BIN)/uv
	$(PYTHON) -m venv $(@D)
	$(call install_in,$(@D),-c constraints.txt -e '.[gymnasium]' pybullet pytest)
	$(call install_in,$(@D),--no-deps panda-gym==3.0.7)
	touch $@

# No constraints: LeRobot caps NumPy and others below them. PyPI's PyTorch would bring gigabytes of CUDA.
$(ENVS)/.venv-lerobot/.ready: pyproject.toml | $(BIN)/uv
	test -x $(@D)/bin/pip || micromamba create --quiet --yes --prefix $(abspath $(@D)) --channel conda-forge \
		python=3.12 'pytorch-cpu>=2.7,<2.12' 'torchvision=*=cpu*' 'numpy<2.3' pip
	$(call install_in,$(@D),'$(LEROBOT)' -e '.[mujoco]' example-robot-data pytest)
	touch $@

$(ENVS)/.venv-ros/.ready: pyproject.toml constraints.txt | $(BIN)/uv
	$(PYTHON) -m venv $(@D)
	$(call install_in,$(@D),-c constraints.txt -e . pytest $(addprefix ros-jazzy-,$(ROS_PACKAGES)))
	touch $@
