# Tests each pull request, and the main branch: the quick checks as an ordinary user, and everything as root.
name: Test

on:
  pull_request:
  push:
    branches: [main]

permissions:
  contents: read

concurrency:
  group: test-${{ github.ref }}
  cancel-in-progress: ${{ github.event_name == 'pull_request' }}

env:
  # Nothing is compiled twice or debugged, so keeping the means to would only cost time.
  CARGO_INCREMENTAL: "0"
  CARGO_PROFILE_DEV_DEBUG: "false"

jobs:
  test:
    name: ${{ matrix.name }}
    runs-on: ubuntu-24.04
    timeout-minutes: ${{ matrix.minutes }}
    strategy:
      fail-fast: false
      matrix:
        include:
          - { name: quick, minutes: 30 }
          - { name: everything, minutes: 120 }
    steps:
      - uses: actions/checkout@v4
        with:
          persist-credentials: false
      - run: rustup toolchain install 1.95 --profile minimal --component clippy,rustfmt && rustup default 1.95
      - uses: actions/cache@v4
        with:
          path: |
            ~/.cargo/registry
            target
          key: ${{ matrix.name }}-1.95-${{ hashFiles('Cargo.lock') }}
      - name: Let ordinary users make user namespaces
        run: sudo sysctl kernel.apparmor_restrict_unprivileged_userns=0

      - if: matrix.name == 'quick'
        run: sudo scripts/install-packages busybox-static && scripts/test --quick

      # The tests use Ubuntu's own Docker and runc, and scripts/test will not remove a package to install them.
      - if: matrix.name == 'everything'
        name: Remove the runner's Docker
        run: |
          dpkg-query --show --showformat '${Package}\n' |
            grep -E '^(containerd\.io|docker-ce.*|docker-.*-plugin|moby-.*)$' |
            xargs --no-run-if-empty sudo apt-get remove --yes
      - if: matrix.name == 'everything'
        run: scripts/test
