#!/bin/bash
# Rules of the shape that Istio's and Linkerd's init containers set, with each of the three tools.
# shellcheck source=integration/tests/compat/services/lib.sh
. /scripts/lib.sh

# As a sidecar does, it asks where each connection was going.
setpriv --reuid 1337 --regid 1337 --clear-groups python3 /scripts/proxy.py &
retry curl -fsS --http0.9 127.0.0.1:15001
ask() { echo "$1: $(curl -fsS --http0.9 127.0.0.9)"; }

for kind in legacy nft; do
    "iptables-$kind-restore" --noflush <<'END'
*nat
:IN - [0:0]
:OUT - [0:0]
-A PREROUTING -p tcp -m comment --comment inbound -j IN
-A IN -p tcp -m multiport --dports 4190,4191,15020 -j RETURN
-A IN -p tcp -j REDIRECT --to-ports 15006
-A OUTPUT -j OUT
-A OUT -s 127.0.0.6/32 -o lo -j RETURN
-A OUT -m owner --uid-owner 1337 -j RETURN
-A OUT -m owner --gid-owner 1337 -j RETURN
-A OUT -p udp -m udp --dport 53 -j REDIRECT --to-ports 15053
-A OUT -d 127.0.0.1/32 -j RETURN
-A OUT -p tcp -j REDIRECT --to-ports 15001
COMMIT
*raw
-A OUTPUT -p udp -m udp --sport 15053 -m owner --uid-owner 1337 -j CT --zone 2
COMMIT
*mangle
-A PREROUTING -p tcp -m mark --mark 0x539 -j CONNMARK --save-mark
-A PREROUTING -i eth0 -p tcp -m conntrack --ctstate RELATED,ESTABLISHED -j MARK --set-mark 0x539
-A PREROUTING -i eth0 -p tcp -m socket -j ACCEPT
-A PREROUTING -i eth0 -p tcp -j TPROXY --on-port 15006 --tproxy-mark 0x539/0xffffffff
COMMIT
END
    "iptables-$kind-save" | grep '^-A' | sort
    ask "iptables-$kind"
    for table in nat raw mangle; do "iptables-$kind" -t $table -F; done
done

nft -f - <<'END'
table inet mesh {
    set skipped { type inet_service; elements = { 15020, 15090 } }
    chain out {
        type nat hook output priority -100
        meta skuid 1337 return
        tcp dport != @skipped ct state new counter redirect to 15001
    }
}
END
ask nft
