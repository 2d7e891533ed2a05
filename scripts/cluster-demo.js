/** Starts Redis, three agents and bursty loads in a scratch directory, and shows the status until Ctrl-C. */
import { setTimeout as delay } from 'node:timers/promises';
import { Cluster } from '../test/support/cluster.js';
import { FOREBAY, Sandbox } from '../test/support/processes.js';

const IDS = ['a', 'b', 'c'];
const TURN_MS = 5000;

const box = new Sandbox();
const stopping = new AbortController();
const { signal } = stopping;
for (const name of ['SIGINT', 'SIGTERM', 'SIGHUP']) process.on(name, () => stopping.abort());
try {
  console.log(`Starting Redis and three agents in ${box.directory}`);
  const cluster = await Cluster.of(box, IDS, {
    cluster: 'demo',
    pools: { ssd: { path: 'ssd', capacity: '2G' } },
    destage: { window: '15s' },
  });
  for (const id of IDS) await cluster.must(id, 'disk', 'create', `vm-${id}`, '--size', '256M');
  box.start(FOREBAY, ['status', '--watch', '--admin', 'unix:a.admin'], { stdio: ['ignore', 'inherit', 'inherit'] });
  for (let turn = 0; ; turn++) {
    const id = IDS[turn % IDS.length];
    const burst = box.fio(cluster.uri(id, `vm-${id}`), {
      rw: 'randwrite',
      bs: '64k',
      iodepth: 4,
      size: '256M',
      io_size: '50M',
    });
    await Promise.all([burst, delay(TURN_MS, undefined, { signal })]);
  }
} catch (error) {
  if (!signal.aborted) throw error;
} finally {
  await box.close();
}
