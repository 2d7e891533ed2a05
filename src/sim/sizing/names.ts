/** Finds the hosts and datastores that a scenario file names, and the outages that its events mean. */
import { formatDuration } from '../../util/units.js';
import type { Refuse, ScenarioFile } from './scenario-file.js';
import { hostName, type Outage, type Scenario } from './scenario.js';

export type Cluster = Pick<Scenario, 'hosts' | 'datastores' | 'durationSeconds'>;

/** Returns the host's index, or -1 if there is no such host. */
export function findHost(text: string, { hosts }: Cluster): number {
  const number = Number(/^(?:host ?)?(\d+)$/i.exec(text.trim())?.[1]);
  return number <= hosts ? number - 1 : -1;
}

export function findDatastore(text: string, { datastores }: Cluster): number {
  return datastores.findIndex(({ name }) => name === text.trim());
}

export function listHosts({ hosts }: Cluster): string {
  return hosts === 1 ? hostName(0) : `${hostName(0)} to ${hostName(hosts - 1)}`;
}

export function listDatastores({ datastores }: Cluster): string {
  return datastores.map(({ name }) => name).join(', ');
}

export function lateStart({ durationSeconds }: Cluster): string {
  return `the run is over after ${formatDuration(durationSeconds * 1000)}. Choose an earlier time or a longer duration.`;
}

export function findOutages(events: ScenarioFile['events'], cluster: Cluster, refuse: Refuse): Outage[] {
  const outages: Outage[] = [];
  const returns = new Map<string, number>();
  let lostHosts = 0;
  for (const [position, { at, fail, for: length }] of [...events.entries()].sort(([, a], [, b]) => a.at - b.at)) {
    const wrong = (key: string, message: string): void => refuse(['events', position, key], message);
    const target = findPart(fail.trim(), cluster);
    if (!target) {
      const choices = `${listHosts(cluster)}, coordinator, redis, or a datastore: ${listDatastores(cluster)}`;
      wrong('fail', `there is no "${fail}". Name ${choices}.`);
      continue;
    }
    const key = `${target.part} ${target.index}`;
    // Outages of the coordinator may overlap, because the second one strikes its successor.
    const isDown = target.part !== 'coordinator' && at < (returns.get(key) ?? 0);
    if (at >= cluster.durationSeconds) wrong('at', lateStart(cluster));
    else if (isDown) wrong('at', `${fail} is still down then. Make one event of the two.`);
    else if (length === Infinity && (target.part === 'redis' || target.part === 'datastore'))
      wrong('for', `${fail} has to return. Say when, like for: 5m.`);
    else if (length === Infinity && ++lostHosts === cluster.hosts)
      wrong('for', 'no host would be left to destage. Let this one return, like for: 5m, or add hosts.');
    returns.set(key, at + length);
    outages.push({ ...target, atSeconds: at, forSeconds: length });
  }
  return outages;
}

function findPart(text: string, cluster: Cluster): Pick<Outage, 'part' | 'index'> | undefined {
  if (/^(?:the )?coordinator$/i.test(text)) return { part: 'coordinator', index: 0 };
  if (/^redis$/i.test(text)) return { part: 'redis', index: 0 };
  const host = findHost(text, cluster);
  if (host >= 0) return { part: 'host', index: host };
  const isTheOnlyOne = /^datastore$/i.test(text) && cluster.datastores.length === 1;
  const index = isTheOnlyOne ? 0 : findDatastore(text.replace(/^datastore /i, ''), cluster);
  return index < 0 ? undefined : { part: 'datastore', index };
}
