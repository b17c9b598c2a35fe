#!/bin/bash
# Redis takes load, forks to save, feeds a replica, and recovers from a crash.
# shellcheck source=integration/tests/compat/services/lib.sh
. /scripts/lib.sh

says() { [[ $(redis-cli "${@:2}") == *"$1"* ]]; }
start() {
    redis-server --appendonly yes --appendfsync always --enable-debug-command yes --logfile /tmp/log &
    retry says PONG ping
}
start
server=$!
redis-cli debug populate 100000 key 200
redis-benchmark -q -n 20000 -c 20 -P 10 -t incr,lpush >/dev/null
redis-cli bgrewriteaof
retry says aof_rewrite_in_progress:0 info persistence
redis-cli info | grep -E 'multiplexing_api|aof_last_bgrewrite_status|^maxclients'
redis-cli debug digest

mkdir replica
redis-server --port 6380 --dir replica --replicaof 127.0.0.1 6379 --logfile /tmp/log &
retry says 20000 -p 6380 llen mylist
grep -o 'WARNING[^.]*' /tmp/log | sort -u

disown "$server"
kill -KILL "$server"
retry test ! -e "/proc/$server"
start
redis-cli debug digest
echo "$(redis-cli get counter:__rand_int__) after a crash"
