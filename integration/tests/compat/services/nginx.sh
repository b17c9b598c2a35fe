#!/bin/bash
# nginx serves files with sendfile and threads, proxies, takes an upload, and reloads.
# shellcheck source=integration/tests/compat/services/lib.sh
. /scripts/lib.sh

install -d -o www-data site
seq 500000 >site/numbers
cat >nginx.conf <<'END'
user www-data;
worker_processes auto;
worker_cpu_affinity auto;
pid /tmp/nginx.pid;
error_log /tmp/log warn;
events { use epoll; }
http {
    access_log off;
    sendfile on;
    tcp_nopush on;
    aio threads;
    client_max_body_size 10m;
    server {
        listen 80 reuseport deferred;
        listen [::]:80 reuseport;
        listen unix:/tmp/site.sock;
        root /data/site;
        dav_methods PUT;
    }
    server {
        listen 81;
        gzip on;
        gzip_types *;
        location / { proxy_pass http://unix:/tmp/site.sock; proxy_buffering off; }
    }
}
END
nginx -c /data/nginx.conf
curl -fsS '127.0.0.1/numbers?[1-20]' | sha256sum
curl -fsS --range 100-199 'http://[::1]/numbers' | sha256sum
curl -fsS --compressed '127.0.0.1:81/numbers?[1-3]' | sha256sum
curl -fsS --upload-file site/numbers 127.0.0.1/copy
cmp site/numbers site/copy

nginx -c /data/nginx.conf -s reload 2>/dev/null
answers=$(curl -sS --no-progress-meter --parallel --head '127.0.0.1/copy?[1-200]' | grep -c '200 OK')
grep -vF '[notice]' /tmp/log || :
echo "$answers answers after a reload"
