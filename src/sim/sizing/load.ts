/** Builds a scenario from a scenario file, traces and the command line's flags. */
import { basename, dirname, parse, resolve } from 'node:path';
import { fileURLToPath } from 'node:url';
import { z } from 'zod';
import { readConfigFile } from '../../agent/config/file.js';
import { DEFAULT_SETTINGS, MAX_AGE_IN_WINDOWS } from '../../engine/locked-disk.js';
import { LEAST_CAPACITY_BYTES } from '../../log/layout.js';
import { findLackOfZones } from '../../placement/zones.js';
import { sum } from '../../rate/share.js';
import { UsageError } from '../../util/errors.js';
import { Random } from '../random.js';
import { readTrace } from '../trace/read.js';
import type { Trace } from '../trace/timeline.js';
import { MOST_BALANCED_DISKS, MOST_DISKS } from './limits.js';
import { findDatastore, findHost, findOutages, lateStart, listDatastores, listHosts, type Cluster } from './names.js';
import { SCENARIO_FILE, type Refuse, type ScenarioFile } from './scenario-file.js';
import type { Scenario, ScenarioDisk } from './scenario.js';
import { patternDisks, traceDisks, type Pattern } from './workloads.js';

/** What is given here overrides the file. */
interface ScenarioChoices {
  file?: string;
  traces: readonly string[];
  hosts?: number;
  poolBytes?: number;
  windowMs?: number;
  seed?: number;
}

interface Group {
  readonly count?: number;
  readonly host?: string;
  readonly datastore?: string;
  readonly writes: Trace | Pattern;
}

const BUILT_IN = fileURLToPath(new URL('../../../config/scenarios/default.yaml', import.meta.url));
const DEFAULT_SECONDS = 3600;

export async function loadScenario(choices: ScenarioChoices): Promise<Scenario> {
  if (choices.file === undefined && choices.traces.length > 0) {
    const [first = '', ...others] = choices.traces;
    const name = basename(first) + (others.length > 0 ? ` and ${others.length} more` : '');
    return build(SCENARIO_FILE.parse({ name }), '', choices, (_, message) => {
      throw new UsageError(message);
    });
  }
  const path = choices.file ?? BUILT_IN;
  // The scenario is built while the file is being checked, so that a mistake which only a trace or a flag reveals is
  // reported with its line too.
  const schema = SCENARIO_FILE.transform((file, context) => {
    if (context.issues.length > 0) return z.NEVER;
    return build(file, path, choices, (keys, message) => context.addIssue({ code: 'custom', path: keys, message }));
  });
  return readConfigFile(path, schema);
}

async function build(file: ScenarioFile, path: string, choices: ScenarioChoices, refuse: Refuse): Promise<Scenario> {
  const groups: Group[] = [];
  for (const { trace, pattern, ...group } of file.disks)
    groups.push({ ...group, writes: trace ? await readTrace(trace.map((it) => resolve(dirname(path), it))) : pattern });
  if (choices.traces.length > 0) groups.push({ writes: await readTrace(choices.traces) });

  const traceSeconds = groups.reduce(
    (most, { writes }) => Math.max(most, 'disks' in writes ? writes.durationSeconds : 0),
    0,
  );
  const cluster: Cluster = {
    hosts: choices.hosts ?? file.hosts,
    datastores: Object.entries(file.datastores).map(([name, rates]) => ({ name, ...rates })),
    durationSeconds: Math.max(Math.ceil(file.duration ?? 0), traceSeconds) || DEFAULT_SECONDS,
  };
  const seed = choices.seed ?? file.seed;
  const windowMs = choices.windowMs ?? file.destage.window;
  const { maxAge: maxAgeMs = windowMs * MAX_AGE_IN_WINDOWS, rejoinSize: rejoinBytes } = file.destage;
  const placement = findPlacement(file, refuse);
  const disks = placeDisks(groups, cluster, new Random(seed), refuse);
  if (file.balance && disks.length > MOST_BALANCED_DISKS)
    refuse(
      ['balance'],
      `the balancer is simulated for up to ${MOST_BALANCED_DISKS} disks. Use fewer, or leave it out.`,
    );
  return {
    ...cluster,
    name: file.name ?? parse(path).name,
    seed,
    poolBytes: choices.poolBytes ?? file.stagingSize ?? roomIn(placement),
    destage: { windowMs, maxAgeMs, rejoinBytes },
    disks,
    outages: findOutages(file.events, cluster, refuse),
    placement,
    balance: file.balance,
  };
}

function findPlacement({ pools, copies, placement: settings }: ScenarioFile, refuse: Refuse): Scenario['placement'] {
  const lack = copies === 2 && findLackOfZones(pools ?? {});
  if (lack) refuse(['copies'], `${lack}. List them under pools.`);
  if (!pools) return undefined;
  return {
    pools: Object.entries(pools).map(([name, { zone = name, speed, capacity, used }]) => ({
      name,
      zone,
      bytesPerSecond: speed,
      capacityBytes: capacity,
      usedPercent: used,
    })),
    copies,
    settings,
  };
}

/** The pools' free space, divided by the number of replicas that each log has. */
function roomIn(placement: Scenario['placement']): number {
  if (!placement) return DEFAULT_SETTINGS.capacityBytes;
  const freeBytes = sum(placement.pools, (pool) => pool.capacityBytes * (1 - pool.usedPercent / 100));
  return Math.max(Math.floor(freeBytes / placement.copies), LEAST_CAPACITY_BYTES);
}

function placeDisks(groups: readonly Group[], cluster: Cluster, random: Random, refuse: Refuse): ScenarioDisk[] {
  const { hosts, durationSeconds } = cluster;
  const disks: ScenarioDisk[] = [];
  let dealt = 0;
  let isSound = true;
  for (const [position, { writes, ...group }] of groups.entries()) {
    const wrong = (key: string, message: string): void => {
      isSound = false;
      refuse(['disks', position, key], message);
    };
    const host = group.host === undefined ? undefined : findHost(group.host, cluster);
    if (host === -1) wrong('host', `there is no "${group.host}". Name ${listHosts(cluster)}, or add hosts.`);
    const datastore = group.datastore === undefined ? 0 : findDatastore(group.datastore, cluster);
    if (datastore === -1)
      wrong('datastore', `there is no "${group.datastore}". Name one of: ${listDatastores(cluster)}.`);
    const isTrace = 'disks' in writes;
    if (!isTrace && (writes.atSeconds ?? 0) >= durationSeconds) wrong('at', lateStart(cluster));

    const disksPerCopy = isTrace ? writes.disks.length : 1;
    const isOnEachHost = group.count === undefined && host === undefined && disksPerCopy === 1;
    const count = group.count ?? (isOnEachHost ? hosts : 1);
    if (disks.length + count * disksPerCopy > MOST_DISKS) {
      wrong('count', `that makes more than ${MOST_DISKS} disks in all. Use fewer, larger ones.`);
      break;
    }
    const workloads = isTrace
      ? traceDisks(writes, count, random)
      : patternDisks(writes, count, durationSeconds, random);
    for (const [index, workload] of workloads.entries())
      disks.push({ host: host ?? (isOnEachHost ? index : dealt++ % hosts), datastore, workload });
  }
  const totalBytes = sum(disks, ({ workload }) => workload.bytesBefore(durationSeconds));
  if (isSound && totalBytes === 0)
    refuse(
      ['disks'],
      'nothing is written. List disks that write during the run, like [{ rate: 1MiB/s }], or add --trace.',
    );
  if (!Number.isSafeInteger(totalBytes))
    refuse(['disks'], 'the disks write 8 PiB or more in all. Use fewer hosts or disks, or a shorter run.');
  return disks;
}
