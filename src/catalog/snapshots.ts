/** What a disk's record says of its snapshots and its mirror copies. Only the disk's owner changes these. */
import { z } from 'zod';
import { countSchema as count, idSchema } from '../util/document.js';
import { PRIORITIES } from '../rate/priority.js';
import { partSchema, pageMapSchema } from './page-map.js';
import type { PageMap } from './page-map.js';

export const MOST_SNAPSHOTS = 256;
export const MOST_MIRRORS = 8;
/** The name of the copy that a disk is moving to. No mirror can have it. */
export const MOVE = '(move)';

const snapshotSchema = z.object({
  id: idSchema,
  name: z.string(),
  /** Counts the disk's snapshots and mirror copies in the order in which they were made. */
  generation: count,
  /** Its position: it holds the records before this one. */
  sequence: count,
  /** The moment that it shows. */
  timeMs: count,
  /** Once it is `destaged`, it needs nothing of the log, and its position has no more meaning. */
  state: z.enum(['staged', 'destaged']),
  isDeleting: z.boolean().optional(),
  /** The cut that it is part of, and whether that may still be called off. */
  group: idSchema.optional(),
  isPending: z.boolean().optional(),
  /** Its difference file, and how much that held when this was stored. With 0 it may not exist. */
  path: z.string(),
  usedBytes: count,
  /** The name of the schedule that made it, and that will delete it. */
  schedule: z.string().optional(),
  /** The mirror copy that is split at its position. That copy's own first snapshot has the same id here and as its own. */
  splits: idSchema.optional(),
  // The disk's attributes at the time.
  sizeBytes: count,
  priority: z.enum(PRIORITIES),
  labels: z.record(z.string(), z.string()),
  createdMs: count.nullable(),
  writtenMs: count.nullable(),
});

const mirrorSchema = z.object({
  name: z.string(),
  generation: count,
  /** The id and the name that it has as a disk of its own, and its image. */
  id: idSchema,
  disk: z.string(),
  datastore: z.string(),
  image: z.string(),
  sizeBytes: count,
  /** From `splitting` on, its source never writes to it again. */
  state: z.enum(['copying', 'current', 'splitting', 'split', 'deleting']),
  /** All before this is there. */
  copiedBytes: count,
  /** It has held nothing but what the disk does. */
  isBlank: z.boolean().optional(),
  /** It equals this snapshot, but for what has been copied since. */
  base: idSchema.optional(),
  /** It is to become a disk that equals this snapshot. */
  until: idSchema.optional(),
  /** It is forgotten once it is a disk. */
  isClone: z.boolean().optional(),
  /** It is to replace the image, and is routed like this. `datastore` and `image` are those of its first part. */
  move: pageMapSchema.optional(),
  /** The difference files that may have been copied beside it. */
  files: z.array(z.string()).optional(),
});

export const historySchema = z.object({
  /** The last that was given out. */
  generation: count.default(0),
  /** In the order of their positions. */
  snapshots: z.array(snapshotSchema).default([]),
  mirrors: z.array(mirrorSchema).default([]),
  /** The disk is being set back to a snapshot. No client is served meanwhile. */
  restoring: z.object({ to: idSchema, copiedBytes: count, fromMs: count.optional() }).optional(),
  /** The times in which the log holds a half-restored disk, as far as a snapshot of the past could reach them. */
  restores: z.array(z.object({ fromMs: count, untilMs: count })).optional(),
  /** Files that a move has left, and that nothing may be read from. */
  stale: z.array(partSchema).optional(),
  /** Datastores in which an owner has begun to remove such files, and has not said that it is done. */
  doubted: z.array(z.string()).optional(),
  /** The image's files may hold pages that are routed elsewhere. */
  hasVacatedPages: z.boolean().optional(),
});

export type Snapshot = z.infer<typeof snapshotSchema>;
export type MirrorCopy = z.infer<typeof mirrorSchema>;
export type Move = MirrorCopy & { move: PageMap };
export type History = z.infer<typeof historySchema>;

export const NO_HISTORY: History = { generation: 0, snapshots: [], mirrors: [] };

/** Whether a record comes after a snapshot. */
export function isReached(snapshot: Snapshot, sequence: number): boolean {
  return snapshot.state === 'destaged' || snapshot.sequence <= sequence;
}

export function changeSnapshots(history: History, change: (snapshot: Snapshot) => Partial<Snapshot> | false): History {
  return { ...history, snapshots: history.snapshots.map((it) => ({ ...it, ...change(it) })) };
}

export function changeMirror(history: History, id: string, fields: Partial<MirrorCopy>): History {
  return { ...history, mirrors: history.mirrors.map((it) => (it.id === id ? { ...it, ...fields } : it)) };
}

export function findMove({ mirrors }: History = NO_HISTORY): Move | undefined {
  return mirrors.find((it): it is Move => it.move !== undefined);
}

export function isAttached({ state }: MirrorCopy): boolean {
  return state === 'copying' || state === 'current';
}

/** For a copy that may have missed a change. */
export const FROM_THE_START = { state: 'copying', copiedBytes: 0, isBlank: false, base: undefined } as const;

/**
 * For a disk whose staged records will never be destaged. The image may have part of a round that its copies lack.
 * @param isKept whether a staged snapshot's records did reach the image
 */
export function withoutLog(history: History, isKept: (snapshot: Snapshot) => boolean): History {
  const { snapshots } = changeSnapshots(history, (it) => ({
    state: 'destaged',
    ...(it.state === 'staged' && !isKept(it) && { isDeleting: true }),
  }));
  const isGone = (id?: string): boolean => snapshots.some((it) => it.id === id && it.isDeleting);
  const mirrors = history.mirrors.map((it): MirrorCopy => {
    if (!isAttached(it)) return it;
    const until = isGone(it.until) ? undefined : it.until;
    return { ...it, ...FROM_THE_START, until, ...(it.isClone && !until && { state: 'deleting' }) };
  });
  const { restoring } = history;
  return {
    ...history,
    snapshots,
    mirrors,
    restoring: restoring && !isGone(restoring.to) ? { ...restoring, copiedBytes: 0 } : undefined,
  };
}
