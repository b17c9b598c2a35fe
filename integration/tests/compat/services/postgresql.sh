#!/bin/bash
# PostgreSQL takes transactions, runs a parallel query, and recovers from a crash.
# shellcheck source=integration/tests/compat/services/lib.sh
. /scripts/lib.sh

bin=$(echo /usr/lib/postgresql/*/bin)
as() { setpriv --reuid postgres --regid postgres --init-groups "$bin/$1" "${@:2}"; }
sql() { as psql --no-align --tuples-only --quiet --command "$1"; }
export PGDATA=/data/db PGHOST=localhost HOME=/tmp
install -d -o postgres -m 700 db /run/postgresql
as initdb --data-checksums --auth trust >/dev/null
as pg_ctl start --silent --timeout 300 --log /tmp/log

as pgbench --initialize --scale 2 --quiet >/dev/null 2>&1
as pgbench --client 4 --jobs 2 --transactions 500 2>&1 | grep -E 'actually processed|failed'
sql 'SET debug_parallel_query = on; SELECT count(*), sum(aid) FROM pgbench_accounts'
grep -cE 'WARNING|ERROR|FATAL|could not' /tmp/log || :

as pg_ctl stop --silent --mode immediate
as pg_ctl start --silent --timeout 300 --log /tmp/log
grep -o 'automatic recovery in progress' /tmp/log
as pg_amcheck --install-missing --heapallindexed --table 'pgbench_*' postgres
sql "SELECT count(*) || ' transactions, and the books balance' FROM pgbench_history
     HAVING sum(delta) = (SELECT sum(abalance) FROM pgbench_accounts)"
