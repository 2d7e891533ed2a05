/**
 * Starts Redis and three agents, each with a folder that stands for its own SSD, and puts bursty loads on them. It destroys one
 * host together with that folder, shows that nothing is lost, and then shows the status until Ctrl-C.
 */
import { rmSync, writeFileSync } from 'node:fs';
import { setTimeout as delay } from 'node:timers/promises';
import { Cluster, startRedis } from '../test/support/cluster.js';
import { FOREBAY, Sandbox } from '../test/support/processes.js';

const IDS = ['a', 'b', 'c'];
const [VICTIM, SURVIVOR] = ['c', 'a'];
const TURN_MS = 5000;
const READING_PAUSE_MS = 10_000;

const box = new Sandbox();
const stopping = new AbortController();
const { signal } = stopping;
for (const name of ['SIGINT', 'SIGTERM', 'SIGHUP']) process.on(name, () => stopping.abort());
const pause = (ms) => delay(ms, undefined, { signal });

/** On real hosts, one file serves all. Here they share a machine, so each needs another path to its pool. */
async function startCluster() {
  const redis = await startRedis(box);
  const cluster = new Cluster(box, { cluster: 'demo', redis: redis.url, copies: 2, destage: { window: '1m' } });
  await Promise.all(
    IDS.map((id) => {
      const pools = { nvme: { path: `ssd-of-${id}`, capacity: '1G', local: true } };
      writeFileSync(box.path(`${id}.json`), JSON.stringify({ ...cluster.config, pools }));
      return cluster.launch(id, '--config', box.path(`${id}.json`));
    }),
  );
  await cluster.start();
  for (const id of IDS) await cluster.must(id, 'disk', 'create', `vm-${id}`, '--size', '256M');
  return cluster;
}

async function showCopies(cluster) {
  for (const { name, owner, replicas } of (await cluster.status(SURVIVOR)).disks) {
    const copies = replicas.map(({ host, state }) => `${host} (${state})`).join(', ');
    console.log(`  ${name} is owned by host ${owner}, and has copies of its log on ${copies}`);
  }
}

async function destroyHost(cluster) {
  const disk = `vm-${VICTIM}`;
  await cluster.qemuIo(VICTIM, disk, 'write -P 0x5a 0 32M');
  await showCopies(cluster);
  const { dirtyBytes } = await cluster.disk(SURVIVOR, disk);
  console.log(
    `\nA guest has written 32 MiB to ${disk}, of which ${Math.round(dirtyBytes / 2 ** 20)} MiB is not in the image yet.`,
  );
  console.log(`Killing host ${VICTIM}, and deleting ssd-of-${VICTIM}.`);
  const startedMs = performance.now();
  await cluster.agents[VICTIM].kill();
  rmSync(box.path(`ssd-of-${VICTIM}`), { recursive: true });
  await cluster.qemuIo(SURVIVOR, disk, 'read -P 0x5a 0 32M');
  const seconds = ((performance.now() - startedMs) / 1000).toFixed(1);
  console.log(`After ${seconds} s the guest has read every byte back through host ${SURVIVOR}.\n`);
  await cluster.until(SURVIVOR, 'new copies', ({ disks }) => signal.aborted || disks.every((it) => !it.degraded));
  await showCopies(cluster);
}

try {
  console.log(`Starting Redis and three agents, each with an SSD of its own, in ${box.directory}\n`);
  const cluster = await startCluster();
  await destroyHost(cluster);
  console.log('\nBursty loads and their status follow in a moment. Ctrl-C ends the demo.');
  await pause(READING_PAUSE_MS);
  box.start(FOREBAY, ['status', '--watch', '--admin', `unix:${SURVIVOR}.admin`], {
    stdio: ['ignore', 'inherit', 'inherit'],
  });
  for (let turn = 0; ; turn++) {
    const id = IDS[turn % IDS.length];
    const burst = box.fio(cluster.uri(id === VICTIM ? SURVIVOR : id, `vm-${id}`), {
      rw: 'randwrite',
      bs: '64k',
      iodepth: 4,
      size: '256M',
      io_size: '50M',
    });
    await Promise.all([burst, pause(TURN_MS)]);
  }
} catch (error) {
  if (!signal.aborted) throw error;
} finally {
  await box.close();
}
