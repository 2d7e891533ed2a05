/** Tries on a temporary file what Forebay will ask of a file system. */
import { randomBytes } from 'node:crypto';
import { constants } from 'node:fs';
import { link, open, rm, stat, type FileHandle } from 'node:fs/promises';
import { join } from 'node:path';
import { withAligned } from '../../io/buffers.js';
import { BLOCK_BYTES } from '../../io/files.js';
import { zeroRange } from '../../io/syscalls.js';
import { PRIVATE_FILE, systemFiles } from '../../io/system-files.js';
import { errorMessage, ignore, isOutOfSpace } from '../../util/errors.js';
import { KiB } from '../../util/units.js';
import { failure, ok, warning, type Result } from './finding.js';
import { judgeSkew } from './host.js';
import type { Place } from './place.js';

const FILE_BYTES = 256 * KiB;
const TIMING_MS = 1000;
const SLOW_POOL_MS = 5;
const SLOW_DATASTORE_MS = 100;

export async function* probe(directory: string, place: Place, isRemote: boolean): AsyncGenerator<Result> {
  const path = join(directory, `.forebay-doctor-${randomBytes(8).toString('hex')}.tmp`);
  let file: FileHandle | undefined;
  try {
    try {
      file = await open(path, 'wx+', PRIVATE_FILE);
      await file.writeFile(randomBytes(FILE_BYTES));
      await file.sync();
    } catch (error) {
      const fix = isOutOfSpace(error)
        ? 'Free some space.'
        : `Mount it read-write and let the agent's user write there. This ran as user ${process.getuid!()}.`;
      yield failure('writable', errorMessage(error), fix);
      return;
    }
    yield ok('writable', 'a file can be written and synced');
    yield await tryLink(path);
    yield await tryLocks(path);
    if (place.needsDirectIo) yield await tryDirectIo(path, place);
    yield judgeSyncs(await timeSyncs(path), place);
    if (isRemote) yield await compareClock(file);
    if (place.role === 'datastore' || place.role === 'directory') yield await tryHole(file);
  } finally {
    // While the file is open, its file system cannot be unmounted with the names still in it.
    try {
      if (file) for (const name of [`${path}.link`, path]) await rm(name, { force: true });
    } finally {
      await file?.close().catch(ignore);
    }
  }
}

async function tryLink(path: string): Promise<Result> {
  // NFS may report a failure for a link that it made, so the count decides.
  const cause = await link(path, `${path}.link`).then(() => 'the new name is not counted', errorMessage);
  if ((await stat(path)).nlink === 2) return ok('hard-links', 'they work');
  return failure('hard-links', cause, 'Use a file system with hard links: new files are published by them.');
}

async function tryLocks(path: string): Promise<Result> {
  const fix = 'Use a file system with working byte-range locks. They keep two writers off one disk.';
  try {
    const first = await systemFiles.tryLock(path);
    const second = await systemFiles.tryLock(path).finally(() => first?.release());
    await second?.release();
    if (first && !second) return ok('locks', 'one holder keeps another on this host out');
    return failure('locks', first ? 'two holders got the same lock' : 'a free lock was refused', fix);
  } catch (error) {
    return failure('locks', errorMessage(error), fix);
  }
}

async function tryDirectIo(path: string, { isShared }: Place): Promise<Result> {
  try {
    const file = await open(path, constants.O_RDWR | constants.O_DIRECT);
    await withAligned(BLOCK_BYTES, async (block) => {
      await file.read(block, 0, BLOCK_BYTES, 0);
      await file.write(block, 0, BLOCK_BYTES, 0);
    }).finally(() => file.close());
    return ok('direct-io', 'it works');
  } catch (error) {
    const harm = isShared ? 'a replaced owner may read its fence from a cache' : 'the log is slower';
    const fix = `Put it on a file system with O_DIRECT. Without it, ${harm}.`;
    return (isShared ? failure : warning)('direct-io', errorMessage(error), fix);
  }
}

/** The median time of a write such as the log makes: durable, into space that was written before. */
async function timeSyncs(path: string): Promise<number> {
  const file = await systemFiles.open(path, 'update');
  const timesMs: number[] = [];
  await withAligned(BLOCK_BYTES, async (block) => {
    block.fill(1);
    const endMs = performance.now() + TIMING_MS;
    for (let at = 0; at < FILE_BYTES && (at === 0 || performance.now() < endMs); at += BLOCK_BYTES) {
      const startMs = performance.now();
      await file.write(block, at);
      timesMs.push(performance.now() - startMs);
    }
  }).finally(() => file.close());
  return timesMs.sort((a, b) => a - b)[timesMs.length >> 1]!;
}

export function judgeSyncs(medianMs: number, { role }: Pick<Place, 'role'>): Result {
  const check = 'sync-latency';
  const message = `a durable 4 KiB write takes ${medianMs.toFixed(2)} ms`;
  if (role === 'pool' && medianMs > SLOW_POOL_MS)
    return warning(
      check,
      message,
      "Put the pool on a faster SSD or network: each of a guest's writes waits this long.",
    );
  if (role === 'directory' && medianMs > SLOW_POOL_MS)
    return warning(check, message, 'That will do for images. Give --staging a directory on an SSD.');
  if (medianMs > SLOW_DATASTORE_MS) {
    const advice = role === 'catalog' ? 'Takeovers wait for it.' : 'For guests that flush often, use order coalesce.';
    return warning(check, message, `Check the load on that storage. ${advice}`);
  }
  return ok(check, message);
}

async function compareClock(file: FileHandle): Promise<Result> {
  const fromMs = Date.now();
  await file.write(Buffer.alloc(1), 0, 1, 0);
  await file.sync();
  return judgeSkew('the file server', (await file.stat()).mtimeMs, fromMs, Date.now());
}

async function tryHole(file: FileHandle): Promise<Result> {
  if (await zeroRange(file.fd, 0, FILE_BYTES, true)) return ok('holes', 'they can be punched');
  return warning(
    'holes',
    'they cannot be punched, so a trim writes zeroes and makes an image grow',
    "Keep images on a file system that can, such as NFS 4.2, or leave discard=unmap out of the guests' drives.",
  );
}
