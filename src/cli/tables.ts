/** Turns a status into the tables and sentences that several commands print. */
import type { Degraded, DiskReport, Moving, Status } from '../api/status.js';
import { formatAddress, type UnixAddress } from '../io/address.js';
import type { IoEngine } from '../io/io-engine.js';
import { sum } from '../rate/share.js';
import { shellWords } from '../util/shell.js';
import { formatDuration, formatRate, formatSize } from '../util/units.js';
import { formatTable } from './output.js';

/** @param admin the socket that the user named, which a suggested command must name too */
export function formatStatus(status: Status, admin?: UnixAddress): string {
  const problems = status.disks.flatMap(
    ({ name, destageError, error, damage, snapshotError, degraded, waitsForHosts }) =>
      [destageError ?? error, damage, snapshotError, degraded && !waitsForHosts && formatDegraded(degraded)].flatMap(
        (problem) => (problem ? `${name}: ${problem}` : []),
      ),
  );
  const hosts = status.cluster === null ? [] : [formatCoordinator(status), formatHosts(status)];
  const advice = status.disks.flatMap((disk) => (disk.suggestedOrder ? suggestCoalescing(disk, admin) : []));
  return [...hosts, formatDisks(status), formatRates(status), ...formatIoEngines(status), ...problems, ...advice].join(
    '\n\n',
  );
}

/** Names this agent's engine, and then the disks whose owners use another, or the same for another reason. */
function formatIoEngines({ io, disks }: Status): string[] {
  const describe = ({ engine, reason }: IoEngine): string => `${engine}, because ${reason}.`;
  const own = io && describe(io);
  const others = new Map<string, string[]>();
  for (const disk of disks) {
    const text = disk.io && describe(disk.io);
    if (text && text !== own) others.set(text, [...(others.get(text) ?? []), disk.name]);
  }
  return [
    ...(own ? [`The I/O engine is ${own}`] : []),
    ...[...others].map(([text, names]) => `For ${names.join(', ')} the I/O engine is ${text}`),
  ];
}

function suggestCoalescing({ name, epoch }: DiskReport, admin: UnixAddress | undefined): string {
  const socket = admin ? ['--admin', formatAddress(admin)] : [];
  // One status may list both a cluster's disks and those of `forebay serve`, so each disk is judged by itself.
  const step =
    epoch === undefined
      ? 'To switch, stop forebay serve and start it again with: --order coalesce'
      : `Switch with: ${shellWords('forebay', 'disk', 'set', name, '--order', 'coalesce', ...socket)}`;
  return (
    `${name}: Seeks and flushes on the datastore limit its destaging. The order coalesce needs far fewer of them.\n` +
    'If the pool is then lost, an image file needs forebay recover --discard-staged before it can be used, and a block ' +
    `device or an NBD export may be beyond repair.\n${step}`
  );
}

export function formatDegraded({ failedPool, failurePoint, cause, backfill, absentHosts }: Degraded): string {
  if (absentHosts)
    return `The copy of its log on host ${absentHosts.join(' and the one on host ')} cannot be used while that host is down.`;
  const failure = failurePoint
    ? `The replica in pool ${failedPool} was given up after record ${failurePoint.sequence}: ${cause?.replace(/\.$/, '')}.`
    : (cause ?? 'Its log has one whole replica.');
  if (!backfill)
    return `${failure} No other pool can take a replica, so it drains, and then writes through. What is still dirty has only one copy.`;
  const { pool, copiedBytes, totalBytes } = backfill;
  const progress = totalBytes === null ? '' : `: ${formatSize(copiedBytes ?? 0)} of ${formatSize(totalBytes)}`;
  return `${failure} Pool ${pool} is being backfilled${progress}.`;
}

export function formatMoving({ datastores, pools, copiedBytes, totalBytes }: Moving): string {
  const targets = [datastores && `datastore ${datastores.join(',')}`, pools && `pool ${pools.join(',')}`];
  const progress = totalBytes ? ` (${Math.floor((100 * copiedBytes!) / totalBytes)}%)` : '';
  return `moving to ${targets.filter(Boolean).join(' and ')}${progress}`;
}

export function formatLabels(labels: Readonly<Record<string, string>>): string {
  return Object.entries(labels)
    .map(([key, value]) => `${key}=${value}`)
    .join(',');
}

export function formatCoordinator({ cluster, coordinator, term }: Status): string {
  if (cluster === null) return 'There is no cluster: forebay serve plans its own rate.';
  const who =
    coordinator === null
      ? 'no coordinator, so each host plans for itself. Check Redis'
      : `host ${coordinator} coordinates, in term ${term}`;
  return `Cluster ${cluster}: ${who}.`;
}

export function formatHosts({ hosts, absentHosts = [] }: Status): string {
  const all = [...hosts, ...absentHosts];
  const hasZones = all.some(({ zone }) => zone !== undefined);
  const rows = all.map(({ id, state = 'up', evacuated, disks = 1, address = '', zone = '-', copies = '-' }) => [
    id,
    evacuated ? 'evacuated' : state,
    String(disks),
    address,
    ...(hasZones ? [zone, String(copies)] : []),
  ]);
  return formatTable([['HOST', 'STATE', 'DISKS', 'ADDRESS', ...(hasZones ? ['ZONE', 'COPIES'] : [])], ...rows]);
}

export function formatDisks({ disks, unread = [] }: Status): string {
  const rows = disks.map((disk) => [
    disk.name,
    formatSize(disk.sizeBytes),
    disk.dirtyBytes === null ? '?' : formatSize(disk.dirtyBytes),
    disk.dirtyBytes ? formatDuration(disk.oldestDirtySeconds! * 1000) : '-',
    disk.stagingSizeBytes === undefined
      ? '-'
      : `${formatSize(disk.stagingUsedBytes!)} of ${formatSize(disk.stagingSizeBytes)}`,
    disk.owner ?? '-',
    String(disk.connections ?? '-'),
    describeState(disk),
  ]);
  const listed = new Set(disks.map(({ name }) => name));
  for (const { kind, name } of unread)
    if (kind === 'disk' && !listed.has(name)) rows.push([name, '?', '?', '?', '?', '?', '?', 'record unreadable']);
  return formatTable([['DISK', 'SIZE', 'DIRTY', 'OLDEST', 'STAGING', 'OWNER', 'CLIENTS', 'STATE'], ...rows]);
}

export function formatRates({ datastores, cluster, disks }: Status): string {
  const isPartlyKnown = (datastore: string): boolean =>
    disks.some((disk) => disk.dirtyBytes === null && disk.datastore === datastore);
  const rows = datastores.flatMap(({ name, hosts, targetBytesPerSecond, maxBytesPerSecond, setBytesPerSecond }) => [
    [
      name,
      formatRate(sum(hosts, (host) => host.averageBytesPerSecond)),
      formatRate(targetBytesPerSecond),
      (isPartlyKnown(name) ? 'at least ' : '') + formatSize(sum(hosts, (host) => host.dirtyBytes)),
      setBytesPerSecond
        ? `set to ${formatRate(setBytesPerSecond)}`
        : maxBytesPerSecond
          ? `at most ${formatRate(maxBytesPerSecond)}`
          : '',
    ],
    ...(cluster === null ? [] : hosts).map((host) => [
      `  from ${host.id}`,
      formatRate(host.averageBytesPerSecond),
      formatRate(host.targetBytesPerSecond),
      formatSize(host.dirtyBytes),
      '',
    ]),
  ]);
  return formatTable([['DATASTORE', 'WRITTEN (AVERAGE)', 'DESTAGE TARGET', 'BACKLOG', ''], ...rows]);
}

export function describeState(disk: DiskReport): string {
  if (disk.waitsForHosts) return `waiting for host ${disk.waitsForHosts.join(' or ')}`;
  if (disk.error !== undefined) return 'cannot open';
  if (disk.owner === null && disk.replicas && disk.degraded) return 'closed, degraded';
  if (disk.rateReason === undefined) return disk.owner === null ? 'closed' : 'no word from its owner';
  if (disk.destageError !== null) return 'cannot destage';
  if (disk.waitsFor?.length) return `waiting for ${disk.waitsFor.join(', ')}`;
  if (disk.restoring) return `restoring ${disk.restoring}`;
  if (disk.throttled) return 'slowing writers';
  if (disk.damage) return 'damaged';
  if (disk.degraded) return 'degraded';
  if (disk.moving) return formatMoving(disk.moving);
  if (disk.mode === 'write-through') return 'writing through';
  if (disk.dirtyBytes === 0) return 'clean';
  return disk.rateReason === 'average' ? 'destaging' : `destaging faster, for ${disk.rateReason}`;
}
