import { z } from 'zod';
import { countSchema as count, idSchema } from '../util/document.js';
import { PRIORITIES } from '../rate/priority.js';
import { pageMapSchema } from './page-map.js';
import { historySchema } from './snapshots.js';

export const MODES = ['write-back', 'write-through'] as const;
export type Mode = (typeof MODES)[number];

const markSchema = z.object({ epoch: count, segment: count, sequence: count, timeMs: count });

/** `run` is random, and tells an agent from the next one with its id. */
const ownerSchema = z.object({ host: z.string(), pid: count, run: idSchema.optional() });

export const MOST_COPIES = 2;

const copySchema = z.object({
  id: idSchema,
  /** A relative path starts at the catalog. */
  path: z.string(),
  /** Names the folder, in place of the record's. A pool that comes back gets a new one, out of reach of late writes. */
  logId: idSchema.optional(),
  /** It lacks the epochs before this one, until they are backfilled. */
  fromEpoch: count.optional(),
});

/** `sequence` is that of the last record that was safe in both copies. */
const failureSchema = z.object({ pool: z.string(), sequence: count, timeMs: count, cause: z.string() });

const staleSchema = z.object({ pool: z.string(), id: idSchema, logId: idSchema });

const sharedSchema = z.object({
  /** Names in the configuration. */
  datastore: z.string(),
  /** For an image in several datastores. `datastore` and the record's `image` are then those of its first part. */
  span: pageMapSchema.optional(),
  /** Once the disk has been opened, these name the record's `pools`, in the same order. */
  pools: z.array(z.string()).min(1),
  /** How many copies its log should have. */
  copies: z.int().min(1).max(MOST_COPIES).default(1),
  /** The pools that its log is moving to. */
  wantedPools: z.array(z.string()).optional(),
  /** The copy that was last given up, until the log has all its copies whole again. */
  failure: failureSchema.optional(),
  /** Copies that were given up, and have no sentinel yet. */
  stale: z.array(staleSchema).optional(),
  /** Null follows the configuration. */
  order: z.enum(['fifo', 'coalesce']).nullable(),
  priority: z.enum(PRIORITIES).default('normal'),
  mode: z.enum(MODES).default('write-back'),
  /** A switch to write-through has begun, and may have a backlog left. */
  isSwitching: z.boolean().optional(),
  /** The TLS identities that may connect. With none, anybody may. */
  allow: z.array(z.string()).default([]),
  labels: z.record(z.string(), z.string()).optional(),
  createdMs: count.optional(),
  /** How long destaging is held back while there is room. */
  rewindMs: count.optional(),
  /** The guest that it belongs to. Of the disks that are listed, those count whose records name that guest too. */
  vm: z.object({ name: z.string(), disks: z.array(z.string()) }).optional(),
  history: historySchema.optional(),
  /** The agent that the guest writes through. The term rises when that changes. */
  writer: z.object({ host: z.string().nullable(), term: count }),
  /** An operator chose the owner, so it does not follow the writes until the guest moves. */
  placed: z.boolean(),
  /** It was the balancer, whose choice stands while the guest is on no agent's host. */
  isBalanced: z.boolean().optional(),
  /** Failed owners that may still write to the image. */
  unfenced: z.array(ownerSchema),
  /** A removed disk's versions stay, so that the name's next disk goes on from them. */
  removed: z.boolean(),
  /** A split mirror copy was removed in order to follow its source again, with or without the contents of its split. */
  returned: z.enum(['as split', 'changed']).optional(),
});

export const diskRecordSchema = z.object({
  /** The catalog's format level when this was stored. Level 1 has no such field, and its agents refuse a record with it. */
  level: z.literal(2).optional(),
  id: idSchema,
  /** Names the disk's folder in a pool that several clusters share. */
  cluster: z.string().regex(/^[\w-][\w.-]*$/),
  sizeBytes: count,
  /** A path or an NBD URI. */
  image: z.string(),
  /** Stored from level 2 on. */
  imageIdentities: z.record(z.string(), z.string()).optional(),
  /** Names the log's folder. Each start with nothing staged picks a new one, so a copied record shares none. */
  logId: idSchema,
  /** The copies of the log. Nothing is acknowledged before it is in all of them. */
  pools: z.array(copySchema),
  owner: ownerSchema.nullable(),
  /** The highest epoch that was ever begun. */
  epoch: count,
  /** The epochs that may hold dirty data. With none, the image is complete and no pool is needed. */
  epochs: z.array(
    z.object({
      number: count,
      key: idSchema,
      segmentBytes: count,
      end: markSchema.nullable(),
      isLocal: z.boolean().optional(),
    }),
  ),
  /** Where the log ended when it last had nothing staged. Sequence numbers and commit times go on from there. */
  drainedEnd: markSchema,
  /** The log's end and the time of its last record, when it was last closed. */
  written: z.object({ sequence: count, timeMs: count }).optional(),
  /** What only a disk of a cluster has. */
  shared: z.preprocess(withPoolList, sharedSchema).optional(),
});

export type DiskRecord = z.infer<typeof diskRecordSchema>;

/** A disk's record as it was read. An update succeeds only if this version is still the latest. */
export interface CatalogEntry {
  readonly name: string;
  readonly version: number;
  readonly record: DiskRecord;
}

export type Owner = z.infer<typeof ownerSchema>;
export type ReplicaRecord = z.infer<typeof copySchema>;
export type ReplicaFailure = z.infer<typeof failureSchema>;
export type StaleReplica = z.infer<typeof staleSchema>;
export type SharedState = z.infer<typeof sharedSchema>;

/** A record may name its one pool as `pool`. */
function withPoolList(shared: unknown): unknown {
  return typeof shared === 'object' && shared !== null && 'pool' in shared
    ? { pools: [shared.pool], ...shared }
    : shared;
}

/** The record as a catalog of a level may store it. A record's own level never falls. */
export function atLevel(record: DiskRecord, level: number): DiskRecord {
  return (record.level ?? level) >= 2 ? { ...record, level: 2 } : { ...record, imageIdentities: undefined };
}

/** An operator chose its owner. */
export function isPinned({ placed, isBalanced }: SharedState): boolean {
  return placed && !isBalanced;
}

/** Unlike `epoch`, this leaves out the epochs that a host has claimed and never begun. */
export function lastBegunEpoch({ epochs, drainedEnd }: DiskRecord): number {
  return Math.max(epochs.at(-1)?.number ?? 0, drainedEnd.epoch);
}

/** An epoch in a local pool has answered only what is in the image. */
export function mayHaveStagedWrites(record: DiskRecord): boolean {
  return record.epochs.some((epoch) => !epoch.isLocal);
}
