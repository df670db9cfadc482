#!/bin/sh
# Delivers the packets that tproxy.nft marks to this box, whatever their destination address.
set -eu

mark=0x50
table=80

action=${1:-}
if [ "$action" != up ] && [ "$action" != down ]; then
    echo "usage: $0 up|down" >&2
    exit 2
fi

for family in -4 -6; do
    ip "$family" rule delete fwmark "$mark" lookup "$table" 2>/dev/null || true
    ip "$family" route delete local default dev lo table "$table" 2>/dev/null || true
    if [ "$action" = up ]; then
        ip "$family" route add local default dev lo table "$table"
        ip "$family" rule add fwmark "$mark" lookup "$table"
    fi
done
