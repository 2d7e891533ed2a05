/** Puts a cluster's status together from the catalog, the reports and the owners. */
import { mayHaveStagedWrites } from '../catalog/record.js';
import type { Member } from '../cluster/members.js';
import { finishesWithin } from '../io/clock.js';
import { errorMessage, ignore } from '../io/errors.js';
import type { ClusterAgent } from './cluster-agent.js';
import { describeBacklog, describeDatastore } from './status.js';
import type { DatastoreReport, DiskReport, HostReport, Status } from './status.js';
import type { ClusterEntry } from './storage.js';

const CATALOG_LIMIT_MS = 3000;

export function describeOwnDisks(agent: ClusterAgent): DiskReport[] {
  return [...agent.disks.values()].flatMap(({ tenure, writers }) => {
    if (!tenure) return [];
    const { disk, entry } = tenure;
    return [
      {
        ...describeEntry(agent, entry),
        sizeBytes: disk.sizeBytes,
        connections: writers.sessions.size,
        ...describeBacklog(disk.status()),
      },
    ];
  });
}

export async function describeCluster(agent: ClusterAgent): Promise<Status> {
  const { config, id, members } = agent.host;
  const disks = await describeDisks(agent);
  const all = members.all();
  const describe = ({ id, state, address, closed }: Member): HostReport => ({
    id,
    state,
    address,
    disks: disks.filter((disk) => disk.owner === id).length,
    evacuated: closed && state === 'up',
  });
  return {
    cluster: config.cluster,
    host: id,
    coordinator: agent.election.coordinator,
    term: agent.election.knownTerm,
    hosts: all.filter((member) => member.state === 'up').map(describe),
    absentHosts: all.filter((member) => member.state !== 'up' && member.address !== '').map(describe),
    datastores: Object.keys(config.datastores).map((name) => describeRates(agent, name, all)),
    disks,
  };
}

async function describeDisks(agent: ClusterAgent): Promise<DiskReport[]> {
  const { env, id, members, storage } = agent.host;
  const present = members.up().filter((member) => member.report || member.id === id);
  const asking = Promise.all(
    present.map((member) =>
      agent
        .at(member.id)({ command: 'ownDisks' })
        .catch(() => []),
    ),
  );
  let entries: ClusterEntry[] | undefined;
  const listing = storage
    .listDisks((disk, error) => env.logger.error({ disk, cause: errorMessage(error) }, "cannot read a disk's record"))
    .then((listed) => (entries = listed), ignore);
  await finishesWithin(env.clock, CATALOG_LIMIT_MS, listing);
  const open = (await asking).flat();
  if (!entries) return open;
  const byEpoch = new Map(open.map((report) => [`${report.name}/${report.epoch}`, report]));
  return entries.map((entry) => {
    const listed = describeEntry(agent, entry);
    const live = byEpoch.get(`${entry.name}/${entry.record.epoch}`);
    if (live) return { ...live, ...listed, dirtyBytes: live.dirtyBytes };
    return { ...listed, error: agent.disks.get(entry.name)?.failure?.message };
  });
}

function describeEntry({ host, listeners }: ClusterAgent, { name, record }: ClusterEntry): DiskReport {
  const { datastore, pool, order, writer, placed } = record.shared;
  return {
    name,
    owner: record.owner?.host ?? null,
    sizeBytes: record.sizeBytes,
    dirtyBytes: mayHaveStagedWrites(record) ? null : 0,
    datastore,
    pools: [pool],
    image: record.image,
    order: order ?? host.config.destage.order,
    uris: listeners.urisOf(name),
    writer: writer.host,
    placed,
    epoch: record.epoch,
  };
}

function describeRates(
  { host, pacing, planner }: ClusterAgent,
  name: string,
  members: readonly Member[],
): DatastoreReport {
  const rates = members.flatMap(({ id, report }) => {
    const demand = (id === host.id ? pacing.report : report)?.datastores[name];
    const plan = planner.hostPlans[id] ?? (id === host.id ? pacing.plan : undefined);
    return demand ? [{ ...demand, id, targetBytesPerSecond: plan?.datastores[name]?.targetBytesPerSecond ?? 0 }] : [];
  });
  const { maxRate } = host.config.datastores[name]!;
  return {
    ...describeDatastore(name, rates),
    maxBytesPerSecond: maxRate === Infinity ? null : maxRate,
    setBytesPerSecond: planner.setRates[name] ?? null,
  };
}
