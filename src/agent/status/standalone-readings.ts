/** What `forebay serve` says of itself. It reports as a cluster of one host, which is its own coordinator. */
import { hostname } from 'node:os';
import { dirname } from 'node:path';
import { describeDatastore, type DiskReport, type Status } from '../../api/status.js';
import type { OwnedDisk, StandaloneControl } from '../../engine/control.js';
import { noCounts } from '../../engine/counts.js';
import type { OpenSettings } from '../../engine/locked-disk.js';
import { currentIoEngine } from '../../io/io-engine.js';
import type { StandaloneDisk } from '../../standalone/standalone-disk.js';
import { ForebayError } from '../../util/errors.js';
import type { Readings } from '../metrics/readings.js';
import { describeOwnRates, withOwnersFigures } from './from-readings.js';

export function readStandalone(
  { catalog, key, name, source }: StandaloneDisk,
  { capacityBytes, maxAgeMs, mode }: OpenSettings,
  { device: { sizeBytes }, control }: OwnedDisk<StandaloneControl>,
  connections: number,
): Readings {
  const host = hostname();
  const datastore = source.kind === 'file' ? dirname(source.name) : source.name;
  const { averageBytesPerSecond, targetBytesPerSecond, dirtyBytes, usedBytes } = control.status();
  return {
    cluster: null,
    host,
    problems: [],
    checkCatalog: async () => {
      if (!(await catalog.read(key))) throw new ForebayError(`${catalog.path} holds no catalog. Mount it.`);
    },
    isCoordinator: true,
    hasCoordinator: true,
    term: 1,
    hosts: [{ id: host, state: 'up' }],
    counts: noCounts(),
    failedDisks: [],
    datastores: [
      { name: datastore, averageBytesPerSecond, targetBytesPerSecond, maxBytesPerSecond: Infinity, dirtyBytes },
    ],
    pools: [{ name: control.poolPath, isLocal: true, capacityBytes, usedBytes, cacheBytes: control.cacheBytes }],
    maxAgeMs,
    disks: [{ name, datastore, pools: [control.poolPath], priority: 'normal', mode, sizeBytes, connections, control }],
  };
}

export function describeStandalone(
  { host, datastores, disks: [open] }: Readings,
  { image, order, allow, uris, tls }: Pick<DiskReport, 'image' | 'order' | 'allow' | 'uris' | 'tls'>,
): Status {
  const { name, sizeBytes, datastore, pools, priority, mode } = open!;
  const stored = { name, owner: host, sizeBytes, datastore, pools, image, order, priority, mode, allow, uris, tls };
  return {
    cluster: null,
    host,
    coordinator: host,
    io: currentIoEngine(),
    hosts: [{ id: host }],
    datastores: [describeDatastore(datastore, describeOwnRates(host, datastores))],
    disks: [withOwnersFigures(stored, open!)],
  };
}
