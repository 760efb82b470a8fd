# shellcheck shell=bash
# What the benchmarks share. Each runs as root in an empty folder, and adds to
# the report through the files `rows` and `peers` in the folder above.

# shellcheck source=scripts/lib.sh
. "$(dirname "${BASH_SOURCE[0]}")/lib.sh"

export PINFOLD_HOME=$PWD/home TMPDIR=$PWD
# A link keeps the commands given to hyperfine free of quoting.
ln -s "$PINFOLD_BINARY" pinfold

# Commands to run, newest first, however the benchmark ends.
deferred=:
defer() { deferred="${*@Q} || true; $deferred"; }
trap 'eval "$deferred"; wait' EXIT

remove_sessions() { ./pinfold session ls --json | jq -r '.[].id' | xargs -r ./pinfold session rm; }

# Installs the peers, which are the tools that Pinfold is compared with, and records their versions.
peers() {
    need "$@"
    dpkg-query -Wf '${Package} ${source:Upstream-Version}\n' "$@" >>../peers
}

# Starts a registry on a free loopback port, and sets `registry` to its address.
start_registry() {
    need docker-registry skopeo
    # skopeo and podman remember blobs here, whatever other folders they are given.
    mkdir -p /var/lib/containers
    mount -t tmpfs tmpfs /var/lib/containers
    cat >registry.yml <<CONFIG
version: 0.1
log: { accesslog: { disabled: true } }
storage: { filesystem: { rootdirectory: $PWD/registry } }
http: { addr: "127.0.0.1:0" }
CONFIG
    : >registry.log
    docker-registry serve registry.yml &>registry.log &
    defer kill $!
    for _ in {1..100}; do
        registry=$(sed -nE 's/.*listening on (127\.0\.0\.1:[0-9]+).*/\1/p' registry.log)
        [[ -z $registry ]] || return 0
        sleep 0.1
    done
    die "the registry did not start: $(cat registry.log)"
}

# push LAYOUT: puts the layout's `latest` in the registry and prints its reference.
push() {
    local name=$registry/${1##*/}
    skopeo copy --quiet --dest-tls-verify=false --digestfile digest "oci:$1:latest" "docker://$name"
    echo "$name@$(cat digest)"
}

# sample SERIES HYPERFINE-ARGUMENT...: adds timings, in seconds, to the series.
# Where `wrapper` is set, hyperfine runs under that command, outside the timing.
wrapper=()
sample() {
    local series=$1
    shift
    "${wrapper[@]}" hyperfine -N --style none --output inherit --export-json sample.json "$@" &>sample.log ||
        die "${*: -1} failed: $(tail sample.log)"
    jq '.results[].times[]' sample.json >>"$series.times"
}

# median SERIES
median() { jq -s 'sort | (.[(length - 1) / 2 | floor] + .[length / 2 | floor]) / 2' "$1.times"; }

# row WORK PINFOLD PEER PEER-RESULT RATIO TARGET [CONDITION]: adds a row to the report. The condition is
# a jq expression that says whether the target was met.
row() {
    local result=
    [[ -z ${7-} ]] || result=$(jq -nr "if $7 then \"met\" else \"**missed**\" end")
    printf '| %s ' "${@:1:6}" "$result" >>../rows
    echo '|' >>../rows
}

# compare WORK SERIES PEER PEER-SERIES [MAX-RATIO]: adds a row with the two series' medians.
compare() {
    local ours theirs ratio
    ours=$(median "$2")
    theirs=$(median "$4")
    ratio=$(jq -n "$ours / $theirs")
    row "$1" "$(duration "$ours")" "$3" "$(duration "$theirs")" "$(LC_ALL=C printf %.2f "$ratio")" \
        "${5:+at most $5}" "${5:+$ratio <= $5}"
}

# duration SECONDS: prints it in a readable unit.
duration() { LC_ALL=C awk -v s="$1" 'BEGIN { if (s < 1) printf "%.1f ms", s * 1000; else printf "%.2f s", s }'; }

# measure SERIES COMMAND...: adds one run's time and peak memory to the series.
measure() {
    local start=$EPOCHREALTIME
    /usr/bin/time -f %M -ao "$1-memory.times" "${@:2}" >/dev/null
    jq -n "$EPOCHREALTIME - $start" >>"$1.times"
}

# compare_tenfold WORK SERIES SMALLER-WORK: compares the series SERIES-10 with SERIES-1.
compare_tenfold() {
    local large small
    compare "$1" "$2-10" "$3" "$2-1" 10
    large=$(median "$2-10-memory")
    small=$(median "$2-1-memory")
    row 'Its peak memory' "$((${large%.*} / 1024)) MiB" "$3" "$((${small%.*} / 1024)) MiB" \
        "$(LC_ALL=C printf %.2f "$(jq -n "$large / $small")")" 'at most 10' "$large <= 10 * $small"
}
