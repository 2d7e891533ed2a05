/**
 * How a request names a part of a log: by numbers and ids, and never by a path. The host that holds the replica makes the path,
 * so no request can reach anything but a log's own files.
 */
import { z } from 'zod';
import { epochName, segmentName } from '../log/layout.js';
import { idSchema } from '../util/document.js';

const SMALL_FILES = ['head', 'checkpoint', 'issued', 'fence', 'reserve'] as const;

const number = z.int().min(0).max(0xffff_ffff);

/** `key` is the start of the epoch's key. */
export const epochSchema = z.object({ number, key: z.string().regex(/^[0-9a-f]{8}$/) });
/** A segment has a `draft` id while it is being backfilled. */
export const segmentSchema = z.object({ segment: number, draft: idSchema.optional() });
export const fileSchema = z.union([z.enum(SMALL_FILES), segmentSchema]);

export type EpochId = z.infer<typeof epochSchema>;
export type FileId = z.infer<typeof fileSchema>;

/** The whole log, one of its epochs, or one file of that epoch. */
export interface Part {
  readonly epoch?: EpochId;
  readonly file?: FileId;
}

/** The part's path within the replica's directory. */
export function pathOf({ epoch, file }: Part): string {
  if (!epoch || !file) return epoch ? epochName(epoch) : '';
  if (typeof file === 'string') return `${epochName(epoch)}/${file}`;
  return `${epochName(epoch)}/${segmentName(file.segment)}${file.draft ? `.${file.draft}.part` : ''}`;
}

/** The inverse of `pathOf`. It gives nothing for a path that is no part of a log. */
export function partAt(path: string): Part | undefined {
  const part = parsePath(path);
  return part && pathOf(part) === path ? part : undefined;
}

function parsePath(path: string): Part | undefined {
  if (path === '') return {};
  const [, epochNumber, key, name] = /^epoch-(\d{1,10})-([0-9a-f]{8})(?:\/([^/]+))?$/.exec(path) ?? [];
  if (key === undefined) return undefined;
  const epoch = { number: Number(epochNumber), key };
  if (name === undefined) return { epoch };
  const [, segment, draft] = /^(\d{8,10})\.seg(?:\.([0-9a-f]{32})\.part)?$/.exec(name) ?? [];
  const file = segment ? { segment: Number(segment), draft } : SMALL_FILES.find((it) => it === name);
  return file && { epoch, file };
}
