/** Runs the hosts from one number to another against a Redis: all of an agent's planning, with ten made-up disks each. */
import { Election } from '../src/cluster/election.js';
import { Messages } from '../src/cluster/bus.js';
import { Members } from '../src/cluster/members.js';
import { Pacing } from '../src/cluster/pacing.js';
import { Planner, PLAN_INTERVAL_MS } from '../src/cluster/planner.js';
import { RedisBus } from '../src/cluster/redis-bus.js';
import { Roster } from '../src/cluster/roster.js';
import { sleep } from '../src/util/clock.js';
import { repeat } from '../src/util/task.js';
import { GiB, MiB, TiB } from '../src/util/units.js';
import { quietEnvironment as env } from '../test/support/nbd.js';

const [port, first, end] = process.argv.slice(2).map(Number);
const settings = {
  maxRates: { sata: Infinity },
  capacities: { ssd: 4 * TiB },
  windowMs: 900_000,
  maxAgeMs: 3_600_000,
  rejoinBytes: 16 * MiB,
  planMs: PLAN_INTERVAL_MS,
};

function busyDisk() {
  const bytes = Math.round((0.1 + Math.random()) * 0.2 * GiB);
  const load = {
    averageBytesPerSecond: bytes / 900,
    neededBytesPerSecond: bytes / 7000,
    dirtyBytes: bytes >> 1,
    usedBytes: bytes >> 1,
    oldestDirtyAgeMs: 450_000,
    dry: false,
    urgent: false,
  };
  return { datastore: 'sata', pools: ['ssd'], load };
}

const hosts = [];
for (let number = first; number < end; number++) {
  const id = `host${number}`;
  const info = { id, run: env.randomId(), address: `${id}:10809`, disks: 10, closed: false, left: false };
  const bus = new RedisBus(env, 'bench', id, { host: '127.0.0.1', port });
  const roster = new Roster(env.clock);
  const election = new Election(env, bus, id);
  const members = new Members(() => info, roster, []);
  const planner = new Planner(env, { info, roster, members, messages: new Messages(bus) }, election, settings);
  const report = new Pacing(settings).measure(Array.from({ length: 10 }, busyDisk));
  repeat(env, 'report', 200, () => planner.report(report));
  hosts.push({ election, roster });
  // Real hosts do not report in step.
  await sleep(env.clock, 10);
}

process.on('message', () =>
  process.send({
    cpuMs: (process.cpuUsage().user + process.cpuUsage().system) / 1000,
    coordinates: hosts[0].election.ownTerm !== undefined,
    leastKnown: Math.min(...hosts.map(({ roster }) => (roster.isFresh ? roster.hosts().length : 0))),
  }),
);
process.send({});
