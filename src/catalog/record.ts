/** A disk's record in the catalog. The field names are a stored format, which `docs/formats.md` describes. */
import { z } from 'zod';
import { PRIORITIES } from '../rate/priority.js';
import { countSchema as count, idSchema } from '../util/document.js';
import { pageMapSchema } from './page-map.js';
import { historySchema } from './snapshots.js';

export const MODES = ['write-back', 'write-through'] as const;
export type Mode = (typeof MODES)[number];

/** A position in the log. */
const markSchema = z.object({ epoch: count, segment: count, sequence: count, timeMs: count });

/** `run` is a random id of the process. It tells an agent from the next one that starts with the same host id. */
const ownerSchema = z.object({ host: z.string(), pid: count, run: idSchema.optional() });

const MOST_REPLICAS = 2;

/** A journal's name ends with its random key. */
export const JOURNAL_NAME = /([0-9a-f]{32})\.journal$/;

/** One replica of the disk's log. `id` is that of the pool which holds it. */
const replicaSchema = z.object({
  id: idSchema,
  /** A relative path starts at the catalog. */
  path: z.string(),
  /**
   * Names the replica's folder, in place of the record's `logId`. A pool that was given up and is used again gets a new
   * folder, so that late writes to the old one cannot reach the new replica.
   */
  logId: idSchema.optional(),
  /** The replica lacks the epochs before this one until they have been backfilled. */
  fromEpoch: count.optional(),
});

/** The loss of a replica. `sequence` is that of the last log record that was safe in both replicas. */
const failureSchema = z.object({ pool: z.string(), sequence: count, timeMs: count, cause: z.string() });

const staleSchema = z.object({ pool: z.string(), id: idSchema, logId: idSchema });

/** The settings and the state that only a cluster's disk has. */
const sharedSchema = z.object({
  /** The name of the image's datastore in the configuration. */
  datastore: z.string(),
  /** For an image in several datastores. `datastore` and the record's `image` are then those of its first part. */
  span: pageMapSchema.optional(),
  /** The pools' names in the configuration. Once the disk has been opened, they match the record's `pools` in order. */
  pools: z.array(z.string()).min(1),
  /** How many replicas the log should have. */
  copies: z.int().min(1).max(MOST_REPLICAS).default(1),
  /** The pools that the log is moving to. */
  wantedPools: z.array(z.string()).optional(),
  /** The replica that was last given up. This is kept until the log has all its replicas whole again. */
  failure: failureSchema.optional(),
  /** Replicas that were given up, and whose folders have no tombstone yet. */
  stale: z.array(staleSchema).optional(),
  /** With null, the disk is destaged in the order that the configuration sets. */
  order: z.enum(['fifo', 'coalesce']).nullable(),
  priority: z.enum(PRIORITIES).default('normal'),
  mode: z.enum(MODES).default('write-back'),
  /** A switch to write-through has begun, and writes from before it may still be staged. */
  isSwitching: z.boolean().optional(),
  /** The TLS identities that may connect. With none, anybody may. */
  allow: z.array(z.string()).default([]),
  labels: z.record(z.string(), z.string()).optional(),
  createdMs: count.optional(),
  /** How long destaging is held back while the pool has room, so that a snapshot of the recent past can be taken. */
  rewindMs: count.optional(),
  /** The VM that the disk belongs to. A listed disk is a member only if its own record names that VM too. */
  vm: z.object({ name: z.string(), disks: z.array(z.string()) }).optional(),
  history: historySchema.optional(),
  /** The host that the guest writes through. The writer term rises whenever that host changes. */
  writer: z.object({ host: z.string().nullable(), term: count }),
  /** The owner was chosen on purpose, so the disk does not follow its guest's writes until the guest moves. */
  placed: z.boolean(),
  /** The balancer made that choice, and not an operator. It stands only while the guest runs on no agent's host. */
  isBalanced: z.boolean().optional(),
  /** Failed owners that may still write to the image. */
  unfenced: z.array(ownerSchema),
  /** A removed disk keeps its record, so that the next disk of that name continues its version numbers. */
  removed: z.boolean(),
  /**
   * The disk was a split mirror, and was removed so that it can follow its source again. The value says whether its
   * contents were still those of the split.
   */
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
  /**
   * By the name of each of the image's parts, what tells it from another file or device that comes to have that name. It
   * is stored from format level 2 on.
   */
  imageIdentities: z.record(z.string(), z.string()).optional(),
  /**
   * Names the log's folder. Each start with nothing staged picks a new id, so that a copy of this record does not go on to
   * share a log with the original.
   */
  logId: idSchema,
  /** The replicas of the log. No write is acknowledged before it is in all of them. */
  pools: z.array(replicaSchema),
  owner: ownerSchema.nullable(),
  /** The highest epoch that any owner has claimed. */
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
  /**
   * The journal of coalesced batches, from before its file is made until after that is removed. A journal counts only while
   * it is named here. A relative path starts at the catalog. It is stored from format level 2 on.
   */
  journal: z.string().regex(JOURNAL_NAME).optional(),
  /** Where the log ended when it last had nothing staged. Sequence numbers and commit times go on from there. */
  drainedEnd: markSchema,
  /** The log's end and the time of its last record, when it was last closed. */
  written: z.object({ sequence: count, timeMs: count }).optional(),
  /** A standalone disk has none. */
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
export type ReplicaRecord = z.infer<typeof replicaSchema>;
export type ReplicaFailure = z.infer<typeof failureSchema>;
export type StaleReplica = z.infer<typeof staleSchema>;
export type SharedState = z.infer<typeof sharedSchema>;

/** An older record names its only pool as `pool`. This reads it as a list of one. */
function withPoolList(shared: unknown): unknown {
  return typeof shared === 'object' && shared !== null && 'pool' in shared
    ? { pools: [shared.pool], ...shared }
    : shared;
}

/** Returns the record in the form that a catalog of this format level may store. A record's own level never falls. */
export function atLevel(record: DiskRecord, level: number): DiskRecord {
  return (record.level ?? level) >= 2 ? { ...record, level: 2 } : { ...record, imageIdentities: undefined };
}

/** Whether an operator, and not the balancer, chose the disk's owner. */
export function isPinned({ placed, isBalanced }: SharedState): boolean {
  return placed && !isBalanced;
}

/** Unlike `epoch`, this leaves out the epochs that a host has claimed and never begun. */
export function lastBegunEpoch({ epochs, drainedEnd }: DiskRecord): number {
  return Math.max(epochs.at(-1)?.number ?? 0, drainedEnd.epoch);
}

/** An epoch in a local pool does not count, because it acknowledges a write only once the image has it. */
export function mayHaveStagedWrites(record: DiskRecord): boolean {
  return record.epochs.some((epoch) => !epoch.isLocal);
}
