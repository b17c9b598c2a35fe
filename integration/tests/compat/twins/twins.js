// Node's generators, after a snapshot.
'use strict';
const crypto = require('crypto');
const fs = require('fs');

const numbers = () => ({
  'Math.random': Math.random(),
  'crypto.randomBytes': crypto.randomBytes(16).toString('hex'),
  'crypto.randomUUID': crypto.randomUUID(),
});

numbers();
const start = fs.readFileSync('/dev/checkpoint', 'utf8').trim();
const lines = Object.entries({ start, ...numbers() }).map((entry) => entry.join('\t'));
fs.writeFileSync('/tmp/new', lines.join('\n'));
fs.renameSync('/tmp/new', '/tmp/numbers');
setInterval(() => {}, 1e6);
