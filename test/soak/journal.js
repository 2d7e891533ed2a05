/** Reads a journal as `docs/formats.md` describes it, with none of the code that is being tested. */
import { crc32 } from '@node-rs/crc32';

const BLOCK_BYTES = 4096;
const FRAME_BYTES = 56;
const ENTRY_BYTES = 16;
export const COMMIT_BYTES = FRAME_BYTES + 20;
const KIND = { commit: 7, chunk: 8, write: 1 };

/** By medium: what was last read from it. A journal does not change while its batch is applied. */
const lastRead = new WeakMap();

export function isJournal(path) {
  return path.endsWith('.journal');
}

/**
 * Every batch that the journal may commit after a power cut, as a list of changes. An empty list stands for no batch.
 * Fails if a commit may be left with chunks that are not whole.
 */
export function batchesIn(medium) {
  const { changes, hasUnsynced } = medium;
  const last = lastRead.get(medium);
  if (last?.changes === changes && last.hasUnsynced === hasUnsynced) return last.batches;
  const commits = medium.versionsOf(0).map((sector) => bodyAt(sector, 0, KIND.commit));
  const batches = commits.includes(undefined) ? [[]] : [];
  for (const commit of commits.filter(Boolean)) {
    batches.push(changesIn(medium.bytes, commit));
    if (!hasUnsynced) continue;
    const durable = Buffer.from(medium.bytes);
    medium.undoUnsynced(durable, 0, durable.length);
    changesIn(durable, commit);
  }
  lastRead.set(medium, { changes, hasUnsynced, batches });
  return batches;
}

/** Whether the journal commits a batch, whatever a power cut would lose. */
export function isCommitted(medium) {
  return medium.versionsOf(0).every((sector) => bodyAt(sector, 0, KIND.commit));
}

/** Whether a commit has been written or erased, and that is not yet durable. */
export function isCommitChanging(medium) {
  const [durable, ...later] = medium.versionsOf(0);
  return later.some((version) => !version.equals(durable));
}

export function layOver(image, batch) {
  for (const { offset, length, data } of batch) {
    if (data) data.copy(image, offset);
    else image.fill(0, offset, offset + length);
  }
}

function changesIn(bytes, commit) {
  const changes = [];
  const [endSequence, chunks] = [commit.readUInt32BE(12), commit.readUInt32BE(16)];
  for (let index = 0, position = BLOCK_BYTES; index < chunks; index++) {
    const body = bodyAt(bytes, position, KIND.chunk);
    if (!body || bytes.readUInt32BE(position + 44) !== endSequence || bytes.readUInt32BE(position + 48) !== index)
      throw new Error(`its journal may be left with a commit, but without chunk ${index}`);
    const entriesEnd = 4 + body.readUInt32BE(0) * ENTRY_BYTES;
    for (let at = 4, dataAt = entriesEnd; at < entriesEnd; at += ENTRY_BYTES) {
      const [length, offset] = [body.readUInt32BE(at + 4), Number(body.readBigUInt64BE(at + 8))];
      const data = body.readUInt32BE(at) === KIND.write ? body.subarray(dataAt, (dataAt += length)) : undefined;
      changes.push({ offset, length, data });
    }
    position += Math.ceil((FRAME_BYTES + body.length) / BLOCK_BYTES) * BLOCK_BYTES;
  }
  return changes;
}

/** The body of the frame at a position, if there is a whole one of that kind. */
function bodyAt(bytes, at, kind) {
  if (at + FRAME_BYTES > bytes.length || bytes.readUInt16BE(at + 10) !== kind) return undefined;
  const end = at + FRAME_BYTES + bytes.readUInt32BE(at + 52);
  const isWhole = end <= bytes.length && crc32(bytes.subarray(at + 4, end)) === bytes.readUInt32BE(at);
  return isWhole ? bytes.subarray(at + FRAME_BYTES, end) : undefined;
}
