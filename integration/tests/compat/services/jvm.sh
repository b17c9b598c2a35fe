#!/bin/bash
# A JVM serves files while the JDK's tools attach to it.
# shellcheck source=integration/tests/compat/services/lib.sh
. /scripts/lib.sh

mkdir site
seq 200000 >site/numbers
jar --create --file site/all.jar site/numbers
jar --list --file site/all.jar
keytool -genkeypair -keyalg RSA -dname CN=box -keystore keys -storepass password >/dev/null 2>&1
keytool -list -keystore keys -storepass password | grep -o 'PrivateKeyEntry'
java -XshowSettings:system -version 2>&1 | grep -E 'Effective CPU Count|Memory Limit:'

jwebserver --port 8000 --directory /data/site --output none >/dev/null &
retry curl -fsS localhost:8000
jcmd $! JFR.start name=run >/dev/null
curl -fsS 'localhost:8000/numbers?[1-50]' | sha256sum
jcmd $! GC.run >/dev/null
jcmd $! JFR.dump name=run filename=/data/run.jfr >/dev/null
jfr print --events jdk.ContainerConfiguration run.jfr | grep ' memoryLimit' | sort -u
jstack $! | grep -o '^"HTTP-Dispatcher"'
jcmd $! VM.flags | grep -ow 'MaxHeapSize=[0-9]*'
