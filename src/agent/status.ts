/** What `forebay status --json` prints. Scripts rely on these names. */
import { dirname } from 'node:path';
import type { DestageOrder } from '../destage/round.js';
import type { RatePlan } from '../rate/plan.js';
import type { ServedDisk } from './served-disk.js';

export interface DiskReport {
  readonly name: string;
  readonly owner: string;
  readonly sizeBytes: number;
  readonly dirtyBytes: number;
  readonly datastore: string;
  readonly pools: readonly string[];
  readonly image: string;
  readonly uris: readonly string[];
  readonly connections: number;
  readonly order: DestageOrder;
  readonly oldestDirtySeconds: number;
  readonly writtenBytes: number;
  readonly destagedBytes: number;
  readonly stagingUsedBytes: number;
  readonly stagingSizeBytes: number;
  readonly throttled: boolean;
  readonly rateReason: RatePlan['reason'];
  readonly destageError: string | null;
}

export interface DatastoreReport {
  readonly name: string;
  readonly targetBytesPerSecond: number;
  readonly hosts: readonly { id: string; averageBytesPerSecond: number; targetBytesPerSecond: number }[];
}

export interface Status {
  readonly host: string;
  readonly coordinator: string;
  readonly hosts: readonly { id: string }[];
  readonly datastores: readonly DatastoreReport[];
  readonly disks: readonly DiskReport[];
}

export function describeHost(host: string, served: ServedDisk, uris: readonly string[], connections: number): Status {
  const { source, name } = served.place;
  const disk = served.disk.status();
  const datastore = source.kind === 'file' ? dirname(source.name) : source.name;
  const averageBytesPerSecond = Math.round(disk.averageBytesPerSecond);
  const targetBytesPerSecond = Math.round(disk.targetBytesPerSecond);
  return {
    host,
    coordinator: host,
    hosts: [{ id: host }],
    datastores: [
      { name: datastore, targetBytesPerSecond, hosts: [{ id: host, averageBytesPerSecond, targetBytesPerSecond }] },
    ],
    disks: [
      {
        name,
        owner: host,
        sizeBytes: served.disk.sizeBytes,
        dirtyBytes: disk.dirtyBytes,
        datastore,
        pools: [served.poolPath],
        image: source.name,
        uris,
        connections,
        order: served.settings.order,
        oldestDirtySeconds: Math.round(disk.oldestDirtyAgeMs / 1000),
        writtenBytes: disk.writtenBytes,
        destagedBytes: disk.destagedBytes,
        stagingUsedBytes: disk.logUsedBytes,
        stagingSizeBytes: served.settings.capacityBytes,
        throttled: disk.throttled,
        rateReason: disk.reason,
        destageError: disk.destageFailure ?? null,
      },
    ],
  };
}
