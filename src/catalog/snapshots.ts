/** What a disk's record says about its snapshots and mirrors. Only the disk's owner changes these. */
import { z } from 'zod';
import { PRIORITIES } from '../rate/priority.js';
import { countSchema as count, idSchema } from '../util/document.js';
import { pageMapSchema, partSchema, type PageMap } from './page-map.js';

export const MOST_SNAPSHOTS = 256;
export const MOST_MIRRORS = 8;
/** A move is stored as a mirror with this name, which no user can give to a mirror. */
export const MOVE = '(move)';

const snapshotSchema = z.object({
  id: idSchema,
  name: z.string(),
  /** Numbers the disk's snapshots and mirrors in the order in which they were made. */
  generation: count,
  /** The snapshot's position in the log: it holds the records before this one. */
  sequence: count,
  /** The moment that the snapshot shows. */
  timeMs: count,
  /** A `destaged` snapshot needs nothing from the log, and its position no longer has a meaning. */
  state: z.enum(['staged', 'destaged']),
  isDeleting: z.boolean().optional(),
  /** The group of snapshots that were taken together, and whether that group may still be called off. */
  group: idSchema.optional(),
  isPending: z.boolean().optional(),
  /** The snapshot's difference file, and how much that held when this was stored. With 0 bytes, the file may not exist. */
  path: z.string(),
  usedBytes: count,
  /** The schedule that made the snapshot, and that will delete it. */
  schedule: z.string().optional(),
  /**
   * The id of the mirror that is split off at this position. In the disk that the mirror becomes, the first snapshot has
   * that id both here and as its own `id`.
   */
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
  /** The id, the name and the image that the mirror has once it is a disk of its own. */
  id: idSchema,
  disk: z.string(),
  datastore: z.string(),
  image: z.string(),
  sizeBytes: count,
  /** From `splitting` on, the source never writes to the mirror again. */
  state: z.enum(['copying', 'current', 'splitting', 'split', 'deleting']),
  /** The mirror has everything before this offset. */
  copiedBytes: count,
  /** The image was empty when copying began, so it holds nothing that the disk does not. */
  isBlank: z.boolean().optional(),
  /** The mirror equals this snapshot, except for what has been copied since. */
  base: idSchema.optional(),
  /** The mirror is to become a disk that equals this snapshot. */
  until: idSchema.optional(),
  /** The source forgets a clone once that is a disk. */
  isClone: z.boolean().optional(),
  /** The mirror is to replace the disk's image, with this page map. `datastore` and `image` are those of its first part. */
  move: pageMapSchema.optional(),
  /** The difference files that a move may have copied beside the new image. */
  files: z.array(z.string()).optional(),
});

export const historySchema = z.object({
  /** The last generation that was given out. */
  generation: count.default(0),
  /** In the order of their positions. */
  snapshots: z.array(snapshotSchema).default([]),
  mirrors: z.array(mirrorSchema).default([]),
  /** The disk is being set back to a snapshot. No client is served meanwhile. */
  restoring: z.object({ to: idSchema, copiedBytes: count, fromMs: count.optional() }).optional(),
  /**
   * The periods in which the log holds a half-restored disk. They are kept while a snapshot of the past could reach them.
   */
  restores: z.array(z.object({ fromMs: count, untilMs: count })).optional(),
  /** Files that a move has left behind. Nothing may be read from them. */
  stale: z.array(partSchema).optional(),
  /** Datastores in which an owner has begun to remove such files, and has not stored that it is done. */
  doubted: z.array(z.string()).optional(),
  /** The image's files may still hold old data of pages that the page map now puts in another file. */
  hasVacatedPages: z.boolean().optional(),
});

export type Snapshot = z.infer<typeof snapshotSchema>;
export type MirrorCopy = z.infer<typeof mirrorSchema>;
export type Move = MirrorCopy & { move: PageMap };
export type History = z.infer<typeof historySchema>;

export const NO_HISTORY: History = { generation: 0, snapshots: [], mirrors: [] };

/** Whether the snapshot comes before the log record with this sequence number. */
export function isBefore(snapshot: Snapshot, sequence: number): boolean {
  return snapshot.state === 'destaged' || snapshot.sequence <= sequence;
}

export function changeSnapshots(history: History, change: (snapshot: Snapshot) => Partial<Snapshot> | false): History {
  return { ...history, snapshots: history.snapshots.map((it) => ({ ...it, ...change(it) })) };
}

export function changeMirror(history: History, id: string, fields: Partial<MirrorCopy>): History {
  return { ...history, mirrors: history.mirrors.map((it) => (it.id === id ? { ...it, ...fields } : it)) };
}

export function withoutMirror(history: History, id: string): History {
  return { ...history, mirrors: history.mirrors.filter((it) => it.id !== id) };
}

export function findMove({ mirrors }: History = NO_HISTORY): Move | undefined {
  return mirrors.find((it): it is Move => it.move !== undefined);
}

/** Whether the source still writes to the mirror. */
export function isAttached({ state }: MirrorCopy): boolean {
  return state === 'copying' || state === 'current';
}

/** Makes a mirror that may have missed a change start its copying again. */
export const FROM_THE_START = { state: 'copying', copiedBytes: 0, isBlank: false, base: undefined } as const;

/**
 * Adjusts the history of a disk whose staged records will never be destaged. Snapshots that needed those records are
 * deleted. Mirrors start again, because the image may have part of a destage round that they lack.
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
