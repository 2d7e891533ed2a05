/** Reads a journal as `docs/formats.md` describes it, with none of the code that is being tested. */
import { crc32 } from '@node-rs/crc32';

const BLOCK_BYTES = 4096;
const FRAME_BYTES = 56;
const ENTRY_BYTES = 16;
const WITNESS_BYTES = 20;
/** Without its witnesses. */
export const COMMIT_BYTES = FRAME_BYTES + 20;
const KIND = { commit: 7, chunk: 8, write: 1 };

export const NO_BATCH = { changes: [], witnesses: [] };

/** By medium: what was last read from it. A journal does not change while its batch is applied. */
const lastRead = new WeakMap();

export function isJournal(path) {
  return path.endsWith('.journal');
}

/**
 * Every batch that the journal may commit after a power cut, with `NO_BATCH` if it may commit none.
 * Fails if a commit may be left with chunks that are not whole.
 */
export function batchesIn(medium) {
  const { changes, hasUnsynced } = medium;
  const last = lastRead.get(medium);
  if (last?.changes === changes && last.hasUnsynced === hasUnsynced) return last.batches;
  const commits = medium.versionsOf(0).map((sector) => bodyAt(sector, 0, KIND.commit));
  const batches = commits.includes(undefined) ? [NO_BATCH] : [];
  for (const commit of commits.filter(Boolean)) {
    batches.push({ changes: changesIn(medium.bytes, commit), witnesses: witnessesIn(commit) });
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

/** Fails where `recover` would refuse the batch, because it takes the image for one that was restored. */
export function layOver(image, { changes, witnesses }) {
  for (const { offset, length, checksums } of witnesses)
    if (!checksums.includes(crc32(image.subarray(offset, offset + length))))
      throw new Error(`its journal does not recognise the image at byte ${offset}`);
  for (const { offset, length, data } of changes) {
    if (data) data.copy(image, offset);
    else image.fill(0, offset, offset + length);
  }
}

function witnessesIn(commit) {
  const witnesses = [];
  for (let at = COMMIT_BYTES - FRAME_BYTES; at < commit.length; at += WITNESS_BYTES) {
    const checksums = [commit.readUInt32BE(at + 12), commit.readUInt32BE(at + 16)];
    witnesses.push({ offset: Number(commit.readBigUInt64BE(at)), length: commit.readUInt32BE(at + 8), checksums });
  }
  return witnesses;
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
