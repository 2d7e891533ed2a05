// Loaded into each agent. Only what outlives a collection tells a leak from garbage.
const { readdirSync, readlinkSync } = require('node:fs');
require('node:v8').setFlagsFromString('--expose-gc');
const collect = require('node:vm').runInNewContext('gc');

function kindOf(descriptor) {
  try {
    return readlinkSync(`/proc/self/fd/${descriptor}`).replace(/^\/.*\/|:.*|[\da-f]{6,}|\d+/g, '');
  } catch {
    return 'closed meanwhile';
  }
}

setInterval(() => {
  const open = readdirSync('/proc/self/fd').map(kindOf);
  const kinds = {};
  for (const kind of open) kinds[kind] = (kinds[kind] ?? 0) + 1;
  collect();
  const cacheFiles = open.filter((kind) => kind.includes('.cache')).length;
  const sample = {
    timeMs: Date.now(),
    ...process.memoryUsage(),
    descriptors: open.length - cacheFiles,
    cacheFiles,
    kinds,
  };
  console.log(`sample ${JSON.stringify(sample)}`);
}, 3000).unref();
