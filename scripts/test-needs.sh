# shellcheck shell=bash disable=SC2034
# What each test needs: root, Debian packages and fixtures. Sourced by scripts/test.
# A suite is a folder in crates/ and a target, such as pinfold/behaviour or model/lib.

quick_packages=(busybox-static e2fsprogs git openssl python3)
basic_packages=("${quick_packages[@]}" curl iproute2 jq uidmap)
internet_packages=(dnsmasq-base nginx-light)
registry_packages=(docker-registry skopeo apache2-utils)
runtime_packages=(runc crun runsc)
# Node from anywhere but Debian has its own npm, which Debian's would replace.
npm_packages=()
command -v npm >/dev/null || npm_packages=(npm)
all_packages=(
    "${basic_packages[@]}" "${internet_packages[@]}" "${registry_packages[@]}" "${runtime_packages[@]}"
    umoci zstd strace tmux nodejs python3-pip python3-venv musl-tools systemd
    openssh-server openssh-client fuse3 nats-server docker.io podman catatonit chromium default-jdk-headless
    bind9-dnsutils build-essential libcap2-bin nftables "${npm_packages[@]}"
    python3-grpcio squid tinyproxy-bin
)

# is_quick SUITE TEST: whether the test passes for an ordinary user who has no cgroup. Outside the
# behaviour and image suites, a test that needs root goes in a module named `as_root`.
is_quick() {
    case $1:$2 in
    image/image:* | sandbox/kept_scratch:* | *:as_root::*) return 1 ;;
    pinfold/behaviour:*) is_quick_behaviour "$2" ;;
    *) return 0 ;;
    esac
}

is_quick_behaviour() {
    case $1 in
    # Within the modules below, these change a file's owner, mount a disk, read a cgroup or use runc.
    builtin::files::a_binds_owner* | builtin::files::a_writable_root* | builtin::files::files_written* | \
        builtin::images::a_named_user* | builtin::isolation::root_needs_allowing* | \
        receipts::an_outcome_has_its* | receipts::set_up_is_not_billed | state::a_full_host_disk*) return 1 ;;
    builtin::files::* | builtin::images::* | builtin::isolation::* | builtin::session_files::* | \
        agents::approvals::* | receipts::* | rig::* | state::*) return 0 ;;
    *) return 1 ;;
    esac
}

# add_needs SUITE TEST: adds to the caller's `packages` and `fixtures`.
add_needs() {
    case $1 in
    pinfold/behaviour) add_behaviour_needs "$2" ;;
    image/image) packages+=("${basic_packages[@]}" "${registry_packages[@]}" libcap2-bin runc strace umoci zstd) ;;
    guards/tool) packages+=(iproute2 nodejs) ;;
    sandbox/lib | sandbox/kept_scratch) packages+=(e2fsprogs) ;;
    esac
}

# A module that is not listed gets everything.
add_behaviour_needs() {
    if is_quick_behaviour "$1"; then
        packages+=("${quick_packages[@]}")
        return
    fi
    packages+=("${basic_packages[@]}")
    [[ $1 != runc::* ]] || packages+=(runc)
    local internet=("${internet_packages[@]}") registry=("${registry_packages[@]}")
    case $1 in
    builtin::terminal::* | runc::terminal::*) packages+=(tmux) ;;
    crun::internet::* | runc::internet::* | rootless::internet::*) packages+=("${internet[@]}" crun) ;;
    *::dev_programs::* | *::login::*) fixtures+=(debian) ;;
    *::base_image::*) fixtures+=(debian python) ;;
    *::limit_view::*) packages+=(default-jdk-headless nodejs) ;;
    *::dev_binds::* | openat2::*) packages+=(libcap2-bin) ;;
    *::refused_calls::* | served_binds::*) packages+=(build-essential) ;;
    builtin::* | runc::* | rootless::* | library::* | packaging::* | state::*) ;;
    agents::*) packages+=("${internet[@]}" "${registry[@]}" fuse3) ;;
    building::* | manifests::*) packages+=("${internet[@]}" "${registry[@]}") fixtures+=(debian tools) ;;
    command_line::*) packages+=(skopeo) ;;
    containers::*) packages+=("${internet[@]}" fuse3 runc skopeo) ;;
    dashboard::*) packages+=("${internet[@]}" chromium runc) fixtures+=(sdks) ;;
    diagnostics::* | registry::*) packages+=("${internet[@]}" "${registry[@]}" tmux) fixtures+=(python) ;;
    dockerfile::cache::*) packages+=(strace) ;;
    dockerfile::peer::*) packages+=("${registry[@]}" docker.io libcap2-bin podman runc xz-utils) ;;
    dockerfile::run::* | dockerfile::mounts::*) packages+=("${runtime_packages[@]}" libcap2-bin) ;;
    dockerfile::*) packages+=("${internet[@]}" "${registry[@]}" xz-utils) ;;
    e2b::* | mcp::*) packages+=("${internet[@]}" runc) fixtures+=(debian python sdks) ;;
    examples::*) packages+=(build-essential) ;;
    fleet::*) packages+=("${internet[@]}" "${registry[@]}" nats-server) fixtures+=(python) ;;
    formats::*) packages+=(fuse3 libcap2-bin umoci zstd) ;;
    gpus::* | ordinary_user::* | receipts::* | runtimes::*) packages+=("${runtime_packages[@]}") ;;
    manual::*) packages+=("${internet[@]}") ;;
    network::http2::*) packages+=("${internet[@]}" nodejs python3-grpcio) ;;
    network::upstream::*) packages+=("${internet[@]}" squid tinyproxy-bin) ;;
    network::peers::*) packages+=("${internet[@]}" crun nftables) fixtures+=(debian) ;;
    network::*)
        packages+=("${internet[@]}" "${runtime_packages[@]}" default-jdk-headless musl-tools nodejs python3-pip tmux)
        packages+=("${npm_packages[@]}" bind9-dnsutils)
        fixtures+=(debian python)
        ;;
    ports::*) packages+=("${internet[@]}" "${registry[@]}" "${runtime_packages[@]}") fixtures+=(clients) ;;
    previews::browser::*) packages+=("${internet[@]}" chromium) fixtures+=(sdks vite) ;;
    previews::*) ;;
    server::*) packages+=("${internet[@]}" "${registry[@]}" runc systemd) fixtures+=(clients) ;;
    sessions::*) packages+=("${internet[@]}" "${runtime_packages[@]}" skopeo tmux umoci zstd) ;;
    soak::*) packages+=("${registry[@]}" runc) ;;
    steps::*) packages+=("${internet[@]}" openssh-client openssh-server runc) ;;
    volumes::*) packages+=("${runtime_packages[@]}" python3-pip python3-venv strace zstd) fixtures+=(s3) ;;
    *) packages+=("${all_packages[@]}") fixtures+=(clients debian python s3 sdks tools vite) ;;
    esac
}
