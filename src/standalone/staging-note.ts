/**
 * A standalone disk's catalog is found from the command line. If the catalog were unmounted, mistyped or parted from its
 * image, the disk would look new and its stale image would be served. So while a disk has staged writes, the host keeps a
 * note of them in its own state directory.
 */
import { createHash } from 'node:crypto';
import { join } from 'node:path';
import { z } from 'zod';
import { NO_NOTES, notesDirectory } from '../datastore/known-mounts.js';
import type { Environment } from '../io/environment.js';
import { makeDurableDirectory, replaceFile } from '../io/files.js';
import { decodeDocument, encodeDocument, idSchema } from '../util/document.js';
import { errorMessage, ForebayError, ignore, unlessMissing } from '../util/errors.js';
import { ignoreUnlessNewer } from '../util/format.js';

const noteSchema = z.object({
  diskId: idSchema,
  logId: idSchema,
  image: z.string(),
  catalog: z.string(),
  /** The log's directory, and the kernel's handle for it. */
  log: z.object({ path: z.string(), handle: z.string().nullable() }),
  /** For an image that is a file: its handle, and the device number of its directory. */
  file: z.object({ handle: z.string().nullable(), device: z.number() }).nullable(),
  /** The writes were given up while their catalog was out of reach, so that catalog still lists them. */
  discarded: z.boolean(),
});

export type StagingNote = z.infer<typeof noteSchema>;

const NOTE_NAME = /^[0-9a-f]{32}-[0-9a-f]{8}\.json$/;

function notePath({ logId, catalog }: StagingNote): string {
  return join(notesDirectory(), `${logId}-${createHash('sha256').update(catalog).digest('hex').slice(0, 8)}.json`);
}

export async function readStagingNotes(env: Environment): Promise<StagingNote[]> {
  const names = (await unlessMissing(env.files.list(notesDirectory()), NO_NOTES)) ?? [];
  const notes: StagingNote[] = [];
  for (const path of names.filter((name) => NOTE_NAME.test(name)).map((name) => join(notesDirectory(), name))) {
    const text = await unlessMissing(env.files.readText(path));
    try {
      if (text !== undefined) notes.push(decodeDocument(path, text, noteSchema));
    } catch (error) {
      ignoreUnlessNewer(error);
      throw new ForebayError(
        `${errorMessage(error)}\nIt notes where one disk has staged writes. You may delete it once every disk is mounted and in its place.`,
      );
    }
  }
  return notes;
}

export async function writeStagingNote(env: Environment, note: StagingNote): Promise<void> {
  await makeDurableDirectory(env.files, notesDirectory());
  await replaceFile(env.files, notePath(note), encodeDocument(note));
}

export async function removeStagingNote(env: Environment, note: StagingNote): Promise<void> {
  await env.files.remove(notePath(note)).catch(ignore);
}
