/** How soon an agent with many disks answers for them: after a stop, after a kill, and when it takes them over. */
import { forEachInParallel } from '../src/util/parallel.js';
import { MiB } from '../src/util/units.js';
import { Cluster } from '../test/support/cluster.js';
import {
  createDisks,
  diskNames,
  MANY_DISKS_SETTINGS,
  readBlock,
  stageBlocks,
  transfersOf,
} from '../test/support/many-disks.js';
import { cpuSecondsOf } from './measure.js';

const MOST = { firstSeconds: 5, allSeconds: 30, mebibytes: 600 };

export async function start(box, { disks }) {
  const cluster = await Cluster.of(box, ['a'], MANY_DISKS_SETTINGS);
  // The agent opens disks in the order of their names unless it is asked, so the clients come in the other order.
  const names = diskNames(disks).reverse();
  await createDisks(cluster, 'a', names);
  const restart = (host, end) => async () => {
    await end(cluster.agents[host]);
    return { host, startedMs: performance.now(), agent: await cluster.launch(host) };
  };
  const takeOver = async () => {
    await cluster.start('b');
    const startedMs = performance.now();
    await cluster.agents.a.kill();
    return { host: 'b', startedMs, agent: cluster.agents.b };
  };
  const [kill, stop] = ['SIGKILL', 'SIGTERM'].map((signal) => (agent) => agent.stop(signal));
  const headings = ['first answer, s', 'all, s', 'peak MiB', 'processor s', 'MiB read', 'MiB written', 'still staged'];
  const rows = [[`${disks} disks with 4 KiB staged each`, ...headings, '']];
  for (const [name, clientsAtOnce, begin] of [
    ['after kill -9, 16 clients at a time', 16, restart('a', kill)],
    ['after kill -9, all clients at once', disks, restart('a', kill)],
    ['after a stop, all clients at once', disks, restart('a', stop)],
    ['from the kill to the takeover, all clients at once', disks, takeOver],
  ]) {
    // Afresh each time, so that a killed agent always leaves segments that have no summary.
    await cluster.must('a', 'drain');
    await stageBlocks(cluster, 'a', names);
    const { host, startedMs, agent } = await begin();
    const seconds = [];
    await forEachInParallel(names, clientsAtOnce, async (disk) => {
      await readBlock(cluster, host, disk);
      seconds.push((performance.now() - startedMs) / 1000);
    });
    const [first, all, mebibytes] = [seconds[0], seconds.at(-1), agent.memoryBytes('VmHWM') / MiB];
    const { readBytes, writtenBytes } = transfersOf(agent);
    const costs = [mebibytes, cpuSecondsOf(agent), readBytes / MiB, writtenBytes / MiB].map(Math.round);
    const staged = (await cluster.ask(host, { command: 'ownDisks' })).filter((it) => it.dirtyBytes > 0).length;
    // A takeover must first notice the failure, so its first answer has the target of the part "failover".
    const mostFirstSeconds = begin === takeOver ? 10 : MOST.firstSeconds;
    const isMet = first <= mostFirstSeconds && all <= MOST.allSeconds && mebibytes <= MOST.mebibytes;
    rows.push([name, first.toFixed(2), all.toFixed(2), ...costs, staged, isMet ? 'met' : 'MISSED']);
    console.error(rows.at(-1).join(', '));
  }
  return rows;
}
