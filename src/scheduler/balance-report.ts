/** Builds the report of `forebay balance` from the hosts' loads and the planned moves. */
import type { BalanceReport, HostLoad, PlannedMove, Traffic } from '../api/balance.js';
import { loadsOf, unevenness, workOf, type HostMove } from '../placement/hosts.js';
import {
  troubleOf,
  usedPercentOf,
  type DatastoreState,
  type Relief,
  type ReliefSettings,
} from '../placement/relief.js';
import { sum } from '../rate/share.js';
import { formatDuration, formatRate, formatSize } from '../util/units.js';
import { clientsByDisk, clusterOf, type Client } from './balance-survey.js';

export function describeLoad(all: readonly HostLoad[]): Pick<BalanceReport, 'hosts' | 'disks' | 'unevennessPercent'> {
  const byDisk = clientsByDisk(all);
  const loads = loadsOf(clusterOf(all));
  const workIn = (clients: readonly Client[]): number =>
    sum(clients, (it) => workOf(it.requestsPerSecond, it.bytesPerSecond));
  const described = all.map(({ id, cpuPercent, clients, owned }) => {
    const served = owned.flatMap(({ disk }) => byDisk.get(disk) ?? []);
    const forwarded = clients.filter(({ disk }) => !owned.some((it) => it.disk === disk));
    const load = loads.get(id);
    const host = {
      id,
      load: load === undefined ? null : Math.round(load),
      ...trafficOf(served, cpuPercent),
      forwardedPerSecond: Math.round(sum(forwarded, (it) => it.requestsPerSecond)),
      connections: sum(clients, (it) => it.connections),
    };
    const disks = owned.map(({ disk: name }) => {
      const users = byDisk.get(name) ?? [];
      return {
        ...{ name, owner: id, through: users.map((it) => it.host) },
        ...trafficOf(users, (cpuPercent * workIn(users)) / Math.max(load ?? workIn(served), 1)),
        bytesPerSecond: Math.round(sum(users, (it) => it.bytesPerSecond)),
      };
    });
    return { host, disks };
  });
  return {
    hosts: described.map(({ host }) => host),
    disks: described.flatMap(({ disks }) => disks),
    unevennessPercent: tenths(unevenness(loads)),
  };
}

export function describeDatastores(
  all: readonly DatastoreState[],
  settings: ReliefSettings,
): BalanceReport['datastores'] {
  return all.map((it) => ({
    name: it.name,
    usedPercent: tenths(usedPercentOf(it)),
    latencyMs: it.latencyMs > 0 ? tenths(it.latencyMs) : null,
    trouble: troubleOf(it, settings) ?? null,
  }));
}

export function explainHostMove({ name, from, to, fromLoad, toLoad }: HostMove): PlannedMove {
  const reason = `host ${from} has a load of ${Math.round(fromLoad)}, and host ${to} of ${Math.round(toLoad)}`;
  return { disk: name, kind: 'host', from, to, cause: 'load', reason, error: null };
}

export function explainRelief({ holding, to, cause }: Relief, all: readonly DatastoreState[]): PlannedMove {
  const { disk, datastore: from, isSpanned, usedBytes, writtenBytesPerSecond } = holding;
  const source = all.find(({ name }) => name === from)!;
  const trouble =
    cause === 'full'
      ? `is ${Math.round(usedPercentOf(source))}% full, and ${disk} has ${formatSize(usedBytes)} there`
      : `takes ${formatDuration(source.latencyMs)} over a write, and ${disk} writes ${formatRate(writtenBytesPerSecond)} there`;
  const reason = `datastore ${from} ${trouble}; ${to} ranks highest of those that can take it`;
  return { disk, kind: isSpanned ? 'pages' : 'datastore', from, to, cause, reason, error: null };
}

function trafficOf(clients: readonly Client[], cpuPercent: number): Traffic {
  const requestsPerSecond = sum(clients, (it) => it.requestsPerSecond);
  return {
    requestsPerSecond: Math.round(requestsPerSecond),
    queueMs: tenths(sum(clients, (it) => it.queueMs * it.requestsPerSecond) / (requestsPerSecond || 1)),
    cpuPercent: tenths(cpuPercent),
    connections: sum(clients, (it) => it.connections),
  };
}

function tenths(value: number): number {
  return Math.round(10 * value) / 10;
}
