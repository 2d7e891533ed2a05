import { z } from 'zod';
import { idSchema } from '../io/document.js';

const count = z.int().nonnegative();
const markSchema = z.object({ epoch: count, segment: count, sequence: count, timeMs: count });

export const diskRecordSchema = z.object({
  id: idSchema,
  /** Names the disk's folder in a pool that several clusters share. */
  cluster: z.string().regex(/^[\w-][\w.-]*$/),
  sizeBytes: count,
  /** A path or an NBD URI. */
  image: z.string(),
  /** Names the log's folder. Each start with nothing staged picks a new one, so a copied record shares none. */
  logId: idSchema,
  /** Where the log is. A relative path starts at the catalog. */
  pools: z.array(z.object({ id: idSchema, path: z.string() })),
  owner: z.object({ host: z.string(), pid: count }).nullable(),
  /** The highest epoch that was ever begun. */
  epoch: count,
  /** The epochs that may hold dirty data. With none, the image is complete and no pool is needed. */
  epochs: z.array(z.object({ number: count, key: idSchema, segmentBytes: count, end: markSchema.nullable() })),
  /** Where the log ended when it last had nothing staged. Sequence numbers and commit times go on from there. */
  drainedEnd: markSchema,
});

export type DiskRecord = z.infer<typeof diskRecordSchema>;

export function mayHaveStagedWrites(record: DiskRecord): boolean {
  return record.epochs.length > 0;
}
