#!/bin/sh
# Usage: test.sh PROGRAM
set -eu
program=$1

expect() {
    counted=$(printf '%s' "$2" | "$program")
    if [ "$counted" != "$1" ]; then
        echo "FAILED: '$2' has $1 words, not $counted"
        exit 1
    fi
    echo "ok: '$2' has $1 words"
}

expect 0 ''
expect 2 '  two   words '
