#!/usr/bin/env node
// CommonJS on purpose: loading an ES module starts Node's thread pool, and its size cannot change after that.
// A call on a hung mount keeps its thread, so the pool must outnumber the calls that one device may have in flight.
process.env.UV_THREADPOOL_SIZE ??= process.argv[2] === 'agent' ? '256' : '64';

import('../dist/cli/main.js');
