# A tag such as v0.1.0 makes a draft release, with a Debian package and a bare binary.
name: Release

on:
  push:
    tags: ["v*"]

permissions:
  contents: write

jobs:
  release:
    # The oldest C library that is supported, since the binary needs at least the one that built it.
    runs-on: ubuntu-22.04
    steps:
      - uses: actions/checkout@v4
        with:
          persist-credentials: false
      - run: rustup toolchain install 1.95 --profile minimal && rustup default 1.95
      - run: packaging/deb dist
      - name: Check the tag, and run a job from the package
        run: |
          sudo apt-get install --yes ./dist/*.deb
          test "$(pinfold --version)" = "pinfold ${GITHUB_REF_NAME#v}"
          sudo pinfold run -- true
      - run: |
          tar -czf "dist/pinfold-$GITHUB_REF_NAME-x86_64-linux.tar.gz" LICENSE -C target/release pinfold
          cd dist && sha256sum -- * >SHA256SUMS
      - run: gh release create "$GITHUB_REF_NAME" dist/* --draft --verify-tag --generate-notes
        env:
          GH_TOKEN: ${{ github.token }}
